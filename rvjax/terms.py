"""ERGM terms as Python objects: `edges() + gwesp(0.5, fixed=True)`. Names and arguments are statnet's."""

from rvjax._networks.terms.attribute_terms import (
    absdiff,
    b1cov,
    b1factor,
    b2cov,
    b2factor,
    edgecov,
    nodecov,
    nodefactor,
    nodeicov,
    nodeifactor,
    nodematch,
    nodemix,
    nodeocov,
    nodeofactor,
)
from rvjax._networks.terms.formula import TERMS, offset
from rvjax._networks.terms.structural_terms import (
    b1degree,
    b1star,
    b2degree,
    b2star,
    ctriple,
    custom,
    degree,
    edges,
    esp,
    gwb1degree,
    gwb2degree,
    gwdegree,
    gwdsp,
    gwesp,
    gwidegree,
    gwodegree,
    idegree,
    isolates,
    istar,
    kstar,
    mutual,
    odegree,
    ostar,
    triangle,
    ttriple,
    twopath,
)

__all__ = sorted([*TERMS, "custom", "offset"])
