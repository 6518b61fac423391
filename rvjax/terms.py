"""ERGM terms as Python objects: `edges() + gwesp(0.5, fixed=True)`.

Names and arguments are statnet's, with an underscore for a dot, and after `from` and `lambda`. R's `a:b` is
`interaction(a, b)`, and `a * b` is as in R.
"""

from rvjax._networks.terms.families.covariates import (
    absdiff,
    absdiffcat,
    b1cov,
    b1factor,
    b1sociality,
    b2cov,
    b2factor,
    b2sociality,
    density,
    diff,
    edgecov,
    edges,
    meandeg,
    nodecov,
    nodefactor,
    nodeicov,
    nodeifactor,
    nodemain,
    nodeocov,
    nodeofactor,
    receiver,
    sender,
    sociality,
)
from rvjax._networks.terms.families.custom import custom
from rvjax._networks.terms.families.degrees import (
    altkstar,
    b1concurrent,
    b1degrange,
    b1degree,
    b1mindegree,
    b1star,
    b2concurrent,
    b2degrange,
    b2degree,
    b2mindegree,
    b2star,
    concurrent,
    degrange,
    degree,
    degree1_5,
    gwb1degree,
    gwb2degree,
    gwdegree,
    gwidegree,
    gwodegree,
    idegrange,
    idegree,
    idegree1_5,
    isolates,
    istar,
    kstar,
    odegrange,
    odegree,
    odegree1_5,
    ostar,
)
from rvjax._networks.terms.families.mixing import match, mm, nodematch, nodemix
from rvjax._networks.terms.families.partners import (
    b1dsp,
    b1nodematch,
    b2dsp,
    b2nodematch,
    cyclicalties,
    ddsp,
    desp,
    dgwdsp,
    dgwesp,
    dgwnsp,
    dnsp,
    dsp,
    esp,
    gwb1dsp,
    gwb2dsp,
    gwdsp,
    gwesp,
    gwnsp,
    nsp,
    transitiveties,
)
from rvjax._networks.terms.families.reciprocity import asymmetric, dyadcov, mutual
from rvjax._networks.terms.families.triads import (
    ctriad,
    ctriple,
    cycle,
    m2star,
    transitive,
    triangle,
    triangles,
    ttriad,
    ttriple,
    twopath,
)
from rvjax._networks.terms.formula import TERMS, interaction, offset

__all__ = sorted([*(name.replace(".", "_") for name in TERMS), "custom", "interaction", "offset"])
