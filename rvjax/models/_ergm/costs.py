"""What the two network simulators cost on a CPU core. `python -m benchmarks dense-or-sparse` measures both."""

from rvjax._networks.network import Network
from rvjax._networks.terms.statistics import Reach

# Nanoseconds that a native sparse move must save. The two simulators break even at about 200, counting the sparse
# one's longer autocorrelation. It has no jumps between modes, so it must win clearly.
_NATIVE_MOVE = 270


def dense_sweep(size: int, sides: int, reach: Reach) -> float:
    """Roughly, nanoseconds for one sweep of one replica."""
    words = -(-size // 32)
    return size**2 * sides / 2 * (2 + 2 * words) * {Reach.NEIGHBOURS: 2, Reach.ANYTHING: 2 + size / 2.5}.get(reach, 1)


def sparse_is_faster(network: Network, reach: Reach, is_native: bool) -> bool:
    """In effective draws per second."""
    size = len(network.nodes)
    ties = network.adjacency.sum() / (1 if network.directed else 2)
    saved = dense_sweep(size, 1 + network.directed, reach) / (3 * ties + size)
    in_any_case = bool(saved > (600 + 20 * size / 32) * (1 + (reach == Reach.ANYTHING) * (1 + ties / size)))
    # With independent ties a dense sweep is an exact draw.
    return in_any_case or bool(is_native and reach > Reach.NOTHING and saved > _NATIVE_MOVE)
