# The regions that hold most of a pair's mass, from its draws.

const NODES = 51
# Draws that are worth fewer than this make a rough answer.
const ROUGH_DRAWS = 200
const CONTOUR_MASSES = (0.95, 0.68)

"""
A kernel estimate on a square grid of `NODES` over two ranges, and the level of each contour.

The kernel has the draws' own covariance, scaled by Scott's rule, so a thin ridge stays thin. The levels
are quantiles of the estimate at the draws, so each contour holds its share of them. A rough answer
repeats a few `effective` points many times. It gets a wider kernel, and contours that hold their share
of the smoothed mass, so that it looks as vague as it is.
"""
function pair_density(xs, ys, ranges, effective)
    node(value, (low, high)) = 1 + (NODES - 1) * (value - low) / (high - low)
    places = [(node(x, ranges[1]), node(y, ranges[2])) for (x, y) in zip(xs, ys) if x isa Real && y isa Real]
    cells = NTuple{2,Int}[round.(Int, place) for place in places if all(at -> 1 <= at <= NODES, place)]
    counts = zeros(NODES, NODES)
    length(cells) < 3 && return counts, Float64[]
    foreach(cell -> counts[cell...] += 1, cells)
    u, v = (axis .- sum(axis) / length(cells) for axis in (first.(cells), last.(cells)))
    is_rough = effective < ROUGH_DRAWS
    shrink = (1 + is_rough) * clamp(effective, 1, length(cells))^(-1 / 3) / length(cells)
    a, b, c = shrink * sum(u .* u) + 0.5, shrink * sum(u .* v), shrink * sum(v .* v) + 0.5
    kernel = [exp(-(c * i^2 - 2b * i * j + a * j^2) / (2 * (a * c - b^2))) for i in 1-NODES:NODES-1, j in 1-NODES:NODES-1]
    density = smoothed(counts, kernel)
    if is_rough
        heights = sort(vec(density))
        return density, [heights[searchsortedfirst(cumsum(heights), (1 - mass) * sum(heights))] for mass in CONTOUR_MASSES]
    end
    at_draws = sort!([[density[cell...] for cell in cells]; zeros(length(places) - length(cells))])
    return density, [at_draws[ceil(Int, (1 - mass) * end)] for mass in CONTOUR_MASSES]
end

# Without the division, mass would seem to thin out towards a bound.
function smoothed(counts::Matrix{Float64}, kernel::Matrix{Float64})
    return map(CartesianIndices(counts)) do at
        total = weight = 0.0
        for other in CartesianIndices(counts)
            near = kernel[at-other+CartesianIndex(NODES, NODES)]
            total += near * counts[other]
            weight += near
        end
        total / weight
    end
end

"Polygons, in the grid's coordinates, that together cover where `density` is above a level (marching squares)."
function polygons_above(density::Matrix{Float64}, level)
    polygons = Vector{NTuple{2,Float64}}[]
    is_full(i, j) = i < NODES && all(>(level), @view density[i:i+1, j:j+1])
    for j in 1:NODES-1
        i = 1
        while i < NODES
            after = findfirst(k -> !is_full(k, j), i:NODES) + i - 1
            polygon = after > i ? [(i, j), (after, j), (after, j + 1), (i, j + 1)] : part_above(density, level, i, j)
            isempty(polygon) || push!(polygons, polygon)
            i = max(after, i + 1)
        end
    end
    return polygons
end

function part_above(density, level, i, j)
    corners, polygon = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)], NTuple{2,Float64}[]
    for (from, to) in zip(corners, circshift(corners, -1))
        here, there = density[from...] - level, density[to...] - level
        here > 0 && push!(polygon, from)
        (here > 0) == (there > 0) || push!(polygon, from .+ (to .- from) .* (here / (here - there)))
    end
    return polygon
end
