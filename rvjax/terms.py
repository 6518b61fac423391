"""ERGM terms as Python objects: `edges() + gwesp(0.5, fixed=True)`. Names and arguments are statnet's."""

from rvjax.models._network.attribute_terms import absdiff, b1cov, b1factor, b2cov, b2factor, edgecov, nodecov, nodefactor, nodeicov, nodeifactor, nodematch, nodemix, nodeocov, nodeofactor
from rvjax.models._network.structural_terms import b1degree, b1star, b2degree, b2star, ctriple, custom, degree, edges, esp, gwb1degree, gwb2degree, gwdegree, gwdsp, gwesp, gwidegree, gwodegree, idegree, isolates, istar, kstar, mutual, odegree, ostar, triangle, ttriple, twopath
from rvjax.models._network.formula import offset

__all__ = ['absdiff', 'b1cov', 'b1degree', 'b1factor', 'b1star', 'b2cov', 'b2degree', 'b2factor', 'b2star', 'ctriple', 'custom', 'degree', 'edgecov', 'edges', 'esp', 'gwb1degree', 'gwb2degree', 'gwdegree', 'gwdsp', 'gwesp', 'gwidegree', 'gwodegree', 'idegree', 'isolates', 'istar', 'kstar', 'mutual', 'nodecov', 'nodefactor', 'nodeicov', 'nodeifactor', 'nodematch', 'nodemix', 'nodeocov', 'nodeofactor', 'odegree', 'offset', 'ostar', 'triangle', 'ttriple', 'twopath']
