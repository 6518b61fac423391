"""The statnet terms that rvjax lacks. Knowing them keeps it from suggesting a different statistic."""

import re
from collections.abc import Collection

_BY_ADVICE = {
    "Leave it out, or write its statistic with rvjax.terms.custom.": """
        attrcov b1covrange b1factordistinct b1starmix b1twostar b2covrange b2factordistinct b2starmix b2twostar balance
        coincidence concurrentties degcor degcrossprod hamming hammingmix intransitive isolatededges localtriangle
        nearsimmelian nodecovrange nodefactordistinct nodeicovrange nodeifactordistinct nodeocovrange
        nodeofactordistinct opentriad simmelian simmelianties smalldiff threepath threetrail triadcensus tripercent
        degreepopularity idegreepopularity odegreepopularity nodematchfilter NodematchFilter""",
    "The only operators on terms are offset(), a:b and a*b.": """
        B Curve Exp F For I Label Log Offset Parametrise Parametrize Passthrough Prod Project Proj1 Proj2 S Sum
        Symmetrize""",
    "It is for valued ties, and rvjax fits binary ones.": """
        CMP atleast atmost cyclicalweights equalto greaterthan ininterval nodecovar nodeicovar nodeocovar nodesqrtcovar
        nonzero smallerthan sum transitiveweights""",
    "It is for temporal or multilayer models. For separate groups, use the constraint blockdiag.": """
        Change Cross Diss Form L N Persist delrecip edge.ages mean.age memory timecov""",
}
UNSUPPORTED = {name: advice for advice, names in _BY_ADVICE.items() for name in names.split()}


def argument_advice(term: str, arguments: Collection[str]) -> str:
    """What to write for an argument that users expect a term to have. It follows a sentence."""
    if re.fullmatch(r"d?(gw)?[edn]sp", term) and "attr" in arguments:
        return (
            " It has no attr in statnet either. Under the constraint blockdiag, leave attr out: a tie and its shared "
            "partners are then in one block. Otherwise, transitiveties(attr) and triangle(attr) count within levels."
        )
    return ""
