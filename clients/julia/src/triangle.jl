# The triangle of a fit's pairs.

const USUAL_IN_TRIANGLE, MOST_IN_TRIANGLE = 10, 20
const PANEL, GAP, MARGIN = 150, 10, 70

"""
    triangle(fit, names = the first 10 parameters)

Each marginal's density on the diagonal. Below it, the regions that hold 68% and 95% of each pair's mass.
"""
function triangle(fit::Fit, names = first_few(fit.correlation["names"], USUAL_IN_TRIANGLE, "parameters"))
    columns = Dict(held(fit.draw_columns, "draws"))
    names = reduce(vcat, [expand_name(string(name), first.(fit.draw_columns)) for name in names])
    length(names) <= MOST_IN_TRIANGLE || throw(ArgumentError("A triangle shows at most $MOST_IN_TRIANGLE variables."))
    tables = [marginal(fit, name) for name in names]
    for name in names
        haskey(columns, name) || throw(ArgumentError("$name has no joint draws. Plot marginal(fit, name)."))
    end
    ranges, square = map(plotted_range, tables), (PANEL, PANEL)
    side = MARGIN + length(names) * (PANEL + GAP)
    return picture(side, side) do io
        for row in eachindex(names), column in 1:row
            draw_panel(io, MARGIN + (column - 1) * (PANEL + GAP), GAP + (row - 1) * (PANEL + GAP), square) do
                if row == column
                    draw_density(io, tables[row], ranges[row])
                else
                    draw_regions(io, columns[names[column]], columns[names[row]], ranges[[column, row]], fit.draws["effective"])
                end
                row == length(names) && draw_axis(io, names[column], ranges[column], square)
                column == 1 && row > 1 && draw_axis(io, names[row], ranges[row], square; is_left = true)
            end
        end
    end
end

plotted_range(table) =
    (table.x[max(1, searchsortedlast(table.cdf, 0.001))], table.x[min(end, searchsortedfirst(table.cdf, 0.999))])

function draw_density(io, table, range)
    inside = findall(x -> range[1] <= x <= range[2], table.x)
    heights = (0, 1.05 * maximum(table.density[inside]))
    points = ("$(pixels(table.x[at], range, PANEL)),$(PANEL - pixels(table.density[at], heights, PANEL))" for at in inside)
    print(io, """<polyline fill="none" stroke="$INK" stroke-width="1.5" points="$(join(points, " "))"/>""")
end

function draw_regions(io, xs, ys, ranges, effective)
    density, levels = pair_density(xs, ys, ranges, effective)
    for level in levels
        print(io, """<path fill="$INK" fill-opacity="0.28" d=\"""")
        for polygon in polygons_above(density, level)
            print(io, "M", join(("$(pixels(x, (1, NODES), PANEL)) $(pixels(y, (NODES, 1), PANEL))" for (x, y) in polygon), " "), "z")
        end
        print(io, "\"/>")
    end
end
