# The triangle of a fit's pairs, as SVG, which needs no plotting package.

const MOST_IN_TRIANGLE = 20
const MOST_DOTS = 1000
const PANEL, GAP, MARGIN = 150, 10, 70
const INK = "#1f5fa8"

"A picture that notebooks and VS Code show. `write(\"pairs.svg\", picture)` saves it."
struct Triangle
    svg::String
end

Base.show(io::IO, ::Triangle) = print(io, "A triangle plot. Save it with write(\"pairs.svg\", picture).")
Base.show(io::IO, ::MIME"image/svg+xml", picture::Triangle) = print(io, picture.svg)
Base.write(io::IO, picture::Triangle) = write(io, picture.svg)

"""
    triangle(fit, names = the first 10 parameters)

Each marginal's density on the diagonal, and the draws of each pair below it.
"""
function triangle(fit::Fit, names = first(fit.correlation["names"], 10))
    columns = Dict(held(fit.draw_columns, "draws"))
    names = reduce(vcat, [expand_name(string(name), first.(fit.draw_columns)) for name in names])
    length(names) <= MOST_IN_TRIANGLE || throw(ArgumentError("A triangle shows at most $MOST_IN_TRIANGLE variables."))
    tables = [marginal(fit, name) for name in names]
    for name in names
        haskey(columns, name) || throw(ArgumentError("$name has no joint draws. Plot marginal(fit, name)."))
    end
    ranges = map(plotted_range, tables)
    side = MARGIN + length(names) * (PANEL + GAP)
    io = IOBuffer()
    print(io, """<svg xmlns="http://www.w3.org/2000/svg" width="$side" height="$side" viewBox="0 0 $side $side" """,
          """font-family="sans-serif" font-size="11"><rect width="$side" height="$side" fill="white"/>""")
    for row in eachindex(names), column in 1:row
        left, top = MARGIN + (column - 1) * (PANEL + GAP), GAP + (row - 1) * (PANEL + GAP)
        print(io, """<g transform="translate($left $top)"><rect width="$PANEL" height="$PANEL" fill="none" stroke="#999"/>""")
        if row == column
            draw_density(io, tables[row], ranges[row])
        else
            draw_dots(io, columns[names[column]], columns[names[row]], ranges[column], ranges[row])
        end
        row == length(names) && draw_axis(io, names[column], ranges[column], "translate(0 $PANEL)", 1)
        column == 1 && row > 1 && draw_axis(io, names[row], ranges[row], "translate(0 $PANEL) rotate(-90)", -1)
        print(io, "</g>")
    end
    return Triangle(String(take!(io)) * "</svg>")
end

plotted_range(table) =
    (table.x[max(1, searchsortedlast(table.cdf, 0.001))], table.x[min(end, searchsortedfirst(table.cdf, 0.999))])

pixels(value, (low, high)) = round(PANEL * (value - low) / (high - low); digits = 1)

function draw_density(io, table, range)
    inside = findall(x -> range[1] <= x <= range[2], table.x)
    heights = (0, 1.05 * maximum(table.density[inside]))
    points = ("$(pixels(table.x[at], range)),$(PANEL - pixels(table.density[at], heights))" for at in inside)
    print(io, """<polyline fill="none" stroke="$INK" stroke-width="1.5" points="$(join(points, " "))"/>""")
end

function draw_dots(io, xs, ys, x_range, y_range)
    print(io, """<path stroke="$INK" stroke-opacity="0.4" stroke-width="2" stroke-linecap="round" d=\"""")
    for at in 1:cld(length(xs), MOST_DOTS):length(xs)
        x, y = pixels(xs[at], x_range), pixels(ys[at], y_range)
        0 <= x <= PANEL && 0 <= y <= PANEL && @printf(io, "M%.1f %.1fh0", x, PANEL - y)
    end
    print(io, "\"/>")
end

"`outward` is 1 if the labels go below the axis, and -1 if above."
function draw_axis(io, name, (low, high), transform, outward)
    power = 10.0^floor(log10((high - low) / 3))
    step = power * first(factor for factor in (1, 2, 5, 10) if (high - low) / (factor * power) <= 5)
    print(io, """<g transform="$transform" text-anchor="middle">""")
    for tick in step .* (ceil(low / step):floor(high / step)) .+ 0.0
        x = pixels(tick, (low, high))
        print(io, """<path d="M$x 0v$(4outward)" stroke="#999"/><text x="$x" y="$(4 + 13outward)">""",
              @sprintf("%.10g", tick), "</text>")
    end
    label = replace(name, "&" => "&amp;", "<" => "&lt;", ">" => "&gt;")
    print(io, """<text x="$(PANEL / 2)" y="$(4 + 33outward)" font-size="13">$label</text></g>""")
end
