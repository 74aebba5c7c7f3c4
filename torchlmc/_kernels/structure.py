"""The gradient of the structure tensor prior, on (stacks, planes, rows, columns) arrays.

A tile's planes stream through rings of three, so that its 40 or so fields stay in the cache. A
plane is flat, with a halo. The fields of a group lie `AREA` apart: with that a constant, the
compiler can tell that they do not overlap, and vectorises the loops.
"""

from typing import Any

from ._jit import Array, Kernel, aligned_zeros, inline, share

HALO = 4  # a voxel each for the differences, the two poolings and the adjoint differences
AREA = 6160  # of a plane of a tile with its halo, at most


@inline
def _around(plane: Array, at: int, width: int) -> Any:
    """The rows above, at and below a place, each from the column before it."""
    return plane[at - width - 1 :], plane[at - 1 :], plane[at + width - 1 :]


@inline
def _derivatives(below: Any, here: Any, above: Any, i: int, weights: Any) -> Any:
    """The weighted gradient (z, y, x), then the Hessian's zz, yy, xx, zy, zx and yx."""
    twice = here[1][i + 1] + here[1][i + 1]
    return (
        weights[0] * (above[1][i + 1] - below[1][i + 1]),
        weights[1] * (here[2][i + 1] - here[0][i + 1]),
        weights[2] * (here[1][i + 2] - here[1][i]),
        weights[3] * (above[1][i + 1] + below[1][i + 1] - twice),
        weights[4] * (here[2][i + 1] + here[0][i + 1] - twice),
        weights[5] * (here[1][i + 2] + here[1][i] - twice),
        weights[6] * ((above[2][i + 1] - above[0][i + 1]) - (below[2][i + 1] - below[0][i + 1])),
        weights[7] * ((above[1][i + 2] - above[1][i]) - (below[1][i + 2] - below[1][i])),
        weights[8] * ((here[2][i + 2] - here[2][i]) - (here[0][i + 2] - here[0][i])),
    )


@inline
def _tensor(out: Array, below: Any, here: Any, above: Any, count: int, weights: Any) -> None:
    for i in range(count):
        z, y, x, zz, yy, xx, zy, zx, yx = _derivatives(below, here, above, i, weights)
        out[i] = z * z + zz * zz + zy * zy + zx * zx
        out[i + AREA] = y * y + zy * zy + yy * yy + yx * yx
        out[i + 2 * AREA] = x * x + zx * zx + yx * yx + xx * xx
        out[i + 3 * AREA] = z * y + zy * (zz + yy) + zx * yx
        out[i + 4 * AREA] = z * x + zx * (zz + xx) + zy * yx
        out[i + 5 * AREA] = y * x + yx * (yy + xx) + zy * zx


@inline
def _add_three(out: Array, a: Array, b: Array, c: Array, count: int) -> None:
    for i in range(count):
        out[i] = a[i] + b[i] + c[i]


@inline
def _pool(out: Array, ring: Array, last: int, line: Array, width: int, count: int) -> None:
    """Sums over three planes and three rows. Their readers sum over the columns."""
    a, b, c = ring[(last + 1) % 3], ring[(last + 2) % 3], ring[last % 3]
    for at in range(0, 6 * AREA, AREA):
        _add_three(line, a[at:], b[at:], c[at:], count + 2 * width)
        _add_three(out[at:], line, line[width:], line[2 * width :], count)


@inline
def _pooled(sums: Array, i: int) -> Any:
    return (
        sums[i] + sums[i + 1] + sums[i + 2],
        sums[i + AREA] + sums[i + AREA + 1] + sums[i + AREA + 2],
        sums[i + 2 * AREA] + sums[i + 2 * AREA + 1] + sums[i + 2 * AREA + 2],
        sums[i + 3 * AREA] + sums[i + 3 * AREA + 1] + sums[i + 3 * AREA + 2],
        sums[i + 4 * AREA] + sums[i + 4 * AREA + 1] + sums[i + 4 * AREA + 2],
        sums[i + 5 * AREA] + sums[i + 5 * AREA + 1] + sums[i + 5 * AREA + 2],
    )


@inline
def _diffusivity(out: Array, sums: Array, count: int, one: Any, tail: Any, ridge: Any) -> None:
    """Twice the energy's derivative in the tensor. Cofactors would cancel, so it inverts by LDL."""
    for i in range(count):
        a, b, c, d, e, f = _pooled(sums, i)
        floor = one + ridge * (a + b + c)
        first = one / (a + floor)
        p, q = d * first, e * first
        second, g = one / (b + floor - p * d), f - p * e
        r = g * second
        cc, s = one / (c + floor - q * e - r * g), p * r - q
        ac, bc = s * cc, -r * cc
        aa, bb, ab = first + p * p * second + s * ac, second - r * bc, s * bc - p * second
        weight = tail / (aa + bb + cc)
        zz, yy = aa * aa + ab * ab + ac * ac, ab * ab + bb * bb + bc * bc
        xx = ac * ac + bc * bc + cc * cc
        through_ridge = ridge * (zz + yy + xx)
        out[i] = weight * (zz + through_ridge)
        out[i + AREA] = weight * (yy + through_ridge)
        out[i + 2 * AREA] = weight * (xx + through_ridge)
        out[i + 3 * AREA] = weight * (ab * (aa + bb) + ac * bc)
        out[i + 4 * AREA] = weight * (ac * (aa + cc) + ab * bc)
        out[i + 5 * AREA] = weight * (bc * (bb + cc) + ab * ac)


@inline
def _flux(out: Array, sums: Array, planes: Any, count: int, weights: Any) -> None:
    """The energy's derivative in each of the nine differences."""
    below, here, above = planes
    for i in range(count):
        a, b, c, d, e, f = _pooled(sums, i)
        z, y, x, zz, yy, xx, zy, zx, yx = _derivatives(below, here, above, i, weights)
        out[i] = weights[0] * (a * z + d * y + e * x)
        out[i + AREA] = weights[1] * (d * z + b * y + f * x)
        out[i + 2 * AREA] = weights[2] * (e * z + f * y + c * x)
        out[i + 3 * AREA] = weights[3] * (a * zz + d * zy + e * zx)
        out[i + 4 * AREA] = weights[4] * (d * zy + b * yy + f * yx)
        out[i + 5 * AREA] = weights[5] * (e * zx + f * yx + c * xx)
        out[i + 6 * AREA] = weights[6] * ((a + b) * zy + d * (zz + yy) + e * yx + f * zx)
        out[i + 7 * AREA] = weights[7] * ((a + c) * zx + e * (zz + xx) + d * yx + f * zy)
        out[i + 8 * AREA] = weights[8] * ((b + c) * yx + f * (yy + xx) + d * zx + e * zy)


@inline
def _adjoint(totals: Array, flux: Array, width: int, count: int) -> None:
    """Add a plane's flux to the totals of three planes, and move those on by one."""
    up, mid, down = flux, flux[width:], flux[2 * width :]
    for i in range(count):
        even, yy, xx = mid[i + 3 * AREA + 1], mid[i + 4 * AREA + 1], mid[i + 5 * AREA + 1]
        odd = mid[i + 1] + (up[i + 6 * AREA + 1] - down[i + 6 * AREA + 1])
        odd += mid[i + 7 * AREA] - mid[i + 7 * AREA + 2]
        own = (up[i + AREA + 1] - down[i + AREA + 1]) + (mid[i + 2 * AREA] - mid[i + 2 * AREA + 2])
        own += (up[i + 4 * AREA + 1] + down[i + 4 * AREA + 1]) - (yy + yy) - (even + even)
        own += (mid[i + 5 * AREA] + mid[i + 5 * AREA + 2]) - (xx + xx)
        own += up[i + 8 * AREA] - up[i + 8 * AREA + 2]
        own -= down[i + 8 * AREA] - down[i + 8 * AREA + 2]
        totals[i] = totals[i + AREA] + (even - odd)
        totals[i + AREA] = totals[i + 2 * AREA] + own
        totals[i + 2 * AREA] = even + odd


@inline
def _load(plane: Array, source: Array, rows: Array, columns: Array) -> None:
    width = columns.size
    for i in range(rows.size):
        line, row = plane[i * width :], source[rows[i]]
        inner, core = line[HALO:], row[columns[HALO] :]
        for j in range(width - 2 * HALO):
            inner[j] = core[j]
        for j in range(HALO):
            line[j], line[width - 1 - j] = row[columns[j]], row[columns[width - 1 - j]]


@inline
def _three(ring: Array, last: int, at: int, width: int) -> Any:
    """The three planes up to `last`, each as `_around` a place."""
    return (
        _around(ring[(last + 3) % 5], at, width),
        _around(ring[(last + 4) % 5], at, width),
        _around(ring[last % 5], at, width),
    )


@inline
def _tile(x: Array, out: Array, indices: Any, s: Array, work: Any) -> None:
    (planes, rows, columns), (scene, rings, fluxes) = indices, work
    weights = s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8]
    tensors, diffusivities, sums, totals = rings[:3], rings[3:6], rings[6], rings[7]
    line, flux, width = scene[5], fluxes[0], columns.size
    size, rim = rows.size * width, width + 1  # each stage loses a rim at both ends
    for p in range(planes.size):
        _load(scene[p % 5], x[planes[p]], rows, columns)
        if p >= 2:
            below, here, above = _three(scene, p, rim, width)
            _tensor(tensors[p % 3], below, here, above, size - 2 * rim, weights)
        if p >= 4:
            _pool(sums, tensors, p, line, width, size - 4 * rim + 2)
            _diffusivity(diffusivities[p % 3], sums, size - 4 * rim, s[9], s[10], s[11])
        if p >= 6:
            _pool(sums, diffusivities, p, line, width, size - 6 * rim + 2)
            _flux(flux, sums, _three(scene, p - 2, 3 * rim, width), size - 6 * rim, weights)
            _adjoint(totals, flux, width, size - 8 * rim)
        if p >= 8:
            for i in range(rows.size - 2 * HALO):
                target, total = out[p - 8, rows[HALO + i], columns[HALO] :], totals[i * width :]
                for j in range(width - 2 * HALO):
                    target[j] += total[j]


@Kernel
def gradient(
    part: int,
    parts: int,
    x: Array,
    out: Array,
    tiles: Array,
    planes: Array,
    rows: Array,
    columns: Array,
    settings: Array,
) -> None:
    """Add the gradient to `out`.

    `tiles` has rows (top, bottom, left, right), and `planes`, `rows` and `columns` are the indices
    behind the padded stack. `settings` holds the nine differences' weights, 1, the tail and the
    ridge.
    """
    work = aligned_zeros(6, AREA, x), aligned_zeros(8, 6 * AREA, x), aligned_zeros(1, 9 * AREA, x)
    for job in range(*share(len(x) * len(tiles), part, parts)):
        n, tile = divmod(job, len(tiles))
        top, bottom, left, right = tiles[tile, 0], tiles[tile, 1], tiles[tile, 2], tiles[tile, 3]
        indices = planes, rows[top : bottom + 2 * HALO], columns[left : right + 2 * HALO]
        _tile(x[n], out[n], indices, settings, work)
