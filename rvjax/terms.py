"""ERGM terms as Python objects: `edges() + gwesp(0.5, fixed=True)`.

Names and arguments are statnet's, with an underscore for a dot, and after `from` and `lambda`. R's `a:b` is
`interaction(a, b)`, and `a * b` is as in R.
"""

from typing import TYPE_CHECKING

from rvjax._networks.terms import families
from rvjax._networks.terms.families.custom import custom
from rvjax._networks.terms.formula import TERMS, interaction, offset

if TYPE_CHECKING:  # type checkers and editors cannot read the registry
    from rvjax._networks.terms.families.covariates import *  # noqa: F403
    from rvjax._networks.terms.families.degrees import *  # noqa: F403
    from rvjax._networks.terms.families.mixing import *  # noqa: F403
    from rvjax._networks.terms.families.partners import *  # noqa: F403
    from rvjax._networks.terms.families.reciprocity import *  # noqa: F403
    from rvjax._networks.terms.families.triads import *  # noqa: F403

# Importing the families has filled the registry, which formulas in text use too.
_BY_NAME = {name.replace(".", "_"): make for name, make in TERMS.items()}
globals().update(_BY_NAME)
__all__ = sorted([*_BY_NAME, "custom", "interaction", "offset"])
