"""`regions`: groups of cells whose block maxima rise and fall together."""

from collections.abc import Iterable, Mapping
from functools import partial
from itertools import islice

import numpy as np
import xarray as xr

from xextremes import _results
from xextremes._blocks import staging
from xextremes._blocks.engine import Engine
from xextremes._common.arguments import (
    Data,
    Duration,
    cluster_count,
    increasing_values,
    is_several,
    whole_number,
)
from xextremes._common.arrays import Doubles, Floats, Integers
from xextremes._common.report import AssumptionWarning, warn
from xextremes._dependence import medoids
from xextremes._dependence.dependence import locations
from xextremes._dependence.matrix import (
    FEWER_CELLS,
    RANKING,
    Madogram,
    OfShares,
    blocks_of_maxima,
    check_fits,
    pair_matrix,
    ranked,
    recorded,
)
from xextremes._events.spectral import check_cells
from xextremes._read import read
from xextremes._record.options import parse_options
from xextremes._record.record import Record
from xextremes._time.blocks import block_name

_MAX_CELLS_IN_DOUBLE = 8192  # With more cells, distances are stored in single precision.
# The random starts for each k: this many, or fewer if they would read more distances than this.
_MAX_STARTS, _MAX_READS = 20, 2e9
_ENOUGH_MAXIMA = 30  # With fewer, the regions of two halves of a record hardly agree.


def regions(
    data: Data,
    k: int | Iterable[int],
    block: int | Duration,
    seed: int,
    keywords: Mapping[str, object],
) -> xr.Dataset:
    """Return the partition of the cells for one k, or along ``k`` for several."""
    several = is_several(k)
    ks = increasing_values("k", k, partial(cluster_count, least=2), "range(2, 9)")
    seed, options = whole_number("seed", seed, 0), parse_options(keywords, RANKING)
    record = read(data, options)
    coords, d = record.cell_coords(), record.n_cells
    reserved = [name for name in _results.KINDS["regions"].entries if several or name != "k"]
    _results.check_free([*record.names, *coords, *record.data.dims], reserved)
    dtype = np.float64 if d <= _MAX_CELLS_IN_DOUBLE else np.float32
    remedy = f"{FEWER_CELLS}; reindex_like(data, method='nearest') fills the full grid again"
    check_fits(f"the matrix of {d:,} cells", dtype().nbytes * d**2, remedy)
    (shares, used), cells = ranked_maxima(record, block), record.cells
    block, n_blocks = block_name(block), len(shares)
    if ks[-1] >= len(used):
        raise ValueError(f"k={ks[-1]} needs more than the {len(used)} usable cells; lower k")
    warn_of_few_maxima(shares, block, "regions")
    local = Engine(False, options.progress)
    weights = cells.spread(record.weights)[used]
    arrays, weights = [staging.by_cells(shares, 1, local)], weights / weights.sum()
    distances = pair_matrix(arrays, [np.arange(len(used))], OfShares(), local, dtype)
    if len(apart := np.flatnonzero(np.isnan(distances.sum(axis=1)))):
        pair = used[[apart[0], np.isnan(distances[apart[0]]).argmax()]]
        raise ValueError(
            f"some cells, such as {' and '.join(map(cells.name, pair))}, have data in no common "
            "block; mask short records with min_coverage=0.6, or select a common period"
        )

    partitions, costs = zip(*_search(distances, weights, ks, seed, local), strict=True)
    labels, widths = np.full((2, len(ks), d), np.nan)
    centres, shares = np.full((2, len(ks), ks[-1]), np.nan)
    for i, chosen in enumerate(partitions):
        nearest = medoids.nearest(distances, chosen)
        sizes = np.bincount(nearest, weights)
        order = np.argsort(-sizes.round(12), kind="stable")
        labels[i, used] = np.argsort(order)[nearest]
        widths[i, used] = medoids.silhouettes(distances, weights, nearest)
        centres[i, : ks[i]], shares[i, : ks[i]] = used[chosen[order]], sizes[order]

    silhouette = widths[:, used] @ weights
    entries = {"share": shares, "medoid": centres, "cost": costs, "silhouette": silhouette}
    for axis, at in locations(cells).items():
        entries[f"medoid_{axis[:3]}"] = at[np.nan_to_num(centres).astype(int)] + 0 * centres
    attrs = {**recorded(record, RANKING), "block": block, "n_blocks": n_blocks}
    if several:
        entries["k"], attrs["k_chosen"] = np.array(ks), ks[int(silhouette.argmax())]
    else:
        entries = {name: values[0] for name, values in entries.items()}
        entries["medoid"], attrs["k"] = centres[0].astype(int), ks[0]
        labels, widths = labels[0], widths[0]
    lead = ("k",) * several
    maps = cells.restore(labels, lead, "region")
    maps |= {f"{n}_silhouette": v for n, v in cells.restore(widths, lead, "silhouette").items()}
    entries["region"] = np.arange(ks[-1])
    return _results.build("regions", maps, entries, coords, attrs | {"seed": seed})


def ranked_maxima(record: Record, block: int | Duration) -> tuple[Doubles, Integers]:
    """Return the distribution function at the usable cells' maxima, and those cells."""
    measure = Madogram(record.group_codes(), *blocks_of_maxima(record, block))
    with ranked(record) as ranks:
        shares = ranks.map(measure.shares, len(measure.starts)).matrix("Maxima")
    used = np.flatnonzero(shares.any(axis=0))
    check_cells(len(used), record.n_cells, record.options)
    return shares[:, used], used


def warn_of_few_maxima(shares: Doubles, block: int | str, what: str) -> None:
    """Warn if a typical cell has too few maxima for the result, which is called ``what``."""
    if (n_maxima := int(np.median(np.count_nonzero(shares, axis=0)))) < _ENOUGH_MAXIMA:
        warn(
            f"block={block!r} gives a typical cell only {n_maxima} maxima, and {what} from fewer "
            f"than {_ENOUGH_MAXIMA} are largely chance; use shorter blocks of time, such as "
            'block="MS", or a longer record',
            AssumptionWarning,
        )


def _search(
    distances: Floats, weights: Doubles, ks: list[int], seed: int, engine: Engine
) -> list[tuple[Integers, float]]:
    """Return the medoids and cost for each k, from the greedy start or a better random one."""
    counts = [min(_MAX_STARTS, max(1, int(_MAX_READS / (k * distances.size)))) for k in ks]
    searches = [
        partial(medoids.search, distances, weights, k, start)
        for k, count in zip(ks, counts, strict=True)
        for start in [None, *([seed, k, i] for i in range(count))]
    ]
    runs = iter(engine.call("Regions", searches))
    return [medoids.best(distances, weights, list(islice(runs, count + 1))) for count in counts]
