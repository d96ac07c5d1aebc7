# Draw each series of a calibration: its data and bands, and its residuals below them.

const USUAL_SERIES_DRAWN, SERIES_IN_A_ROW = 12, 2
const BANDS_PANEL, RESIDUALS_PANEL = (400, 220), (400, 80)
const SERIES_WIDTH, SERIES_HEIGHT, KEY_HEIGHT = 470, 370, 25
const BAND_OPACITIES = ("predictive" => 0.15, "fitted" => 0.4)

"""
    plot_predictions(fit, series = the first 12)

For each series of a calibration: the data, the 95% bands for the fit and for new data, and the residuals.
"""
function plot_predictions(fit::Fit, series = nothing)
    chosen = chosen_series(fit, series)
    series === nothing && (chosen = first_few(chosen, USUAL_SERIES_DRAWN, "series"))
    height = SERIES_HEIGHT * cld(length(chosen), SERIES_IN_A_ROW)
    return picture(SERIES_WIDTH * min(length(chosen), SERIES_IN_A_ROW) + 20, height + KEY_HEIGHT) do io
        for (index, (name, each)) in enumerate(chosen)
            row, column = divrem(index - 1, SERIES_IN_A_ROW)
            left, top = 50 + column * SERIES_WIDTH, 30 + row * SERIES_HEIGHT
            at, ticks = x_axis(positions(each))
            span = padded_range(at)
            xs = [pixels(x, span, BANDS_PANEL[1]) for x in at]
            draw_panel(() -> draw_bands(io, name, each, xs), io, left, top, BANDS_PANEL)
            draw_panel(io, left, top + BANDS_PANEL[2] + 10, RESIDUALS_PANEL) do
                draw_residuals(io, each, xs)
                draw_axis(io, "", span, RESIDUALS_PANEL; ticks = something(ticks, round_ticks(span)))
            end
        end
        draw_key(io, height + 10)
    end
end

"Where each value lies, and the ticks if they are not round numbers. Dates keep their spacing."
function x_axis(x)
    all(each -> each isa Real, x) && return Float64.(x), nothing
    times = [tryparse(Dates.DateTime, replace(chopsuffix(string(each), "Z"), ' ' => 'T')) for each in x]
    at = nothing in times ? Float64.(eachindex(x)) : Dates.datetime2unix.(times)
    room = max(2, 50 ÷ (2 + maximum(textwidth ∘ string, x)))
    return at, [at[row] => x[row] for row in sortperm(at)[1:cld(end, room):end]]
end

function padded_range(numbers)
    low, high = isempty(numbers) ? (0, 0) : extrema(numbers)
    margin = high > low ? 0.04 * (high - low) : max(1, abs(low) / 10)
    return low - margin, high + margin
end

function draw_bands(io, name, series, xs)
    ends = [series[kind][p] for (kind, _) in BAND_OPACITIES for p in ("0.025", "0.975")]
    span = padded_range(Float64[cell for cell in vcat(series["values"], ends...) if cell !== nothing])
    y(value) = pixels(value, reverse(span), BANDS_PANEL[2])
    # A lone value gets a short level stretch, so that its bands show.
    curve(cells) = [(xs[row] + shift, y(cells[row])) for row in sortperm(xs) if cells[row] !== nothing
                    for shift in (length(xs) == 1 ? (-10, 10) : (0,))]
    listed(points) = join((join(point, ",") for point in points), " ")
    for (kind, opacity) in BAND_OPACITIES
        outline = [curve(series[kind]["0.025"]); reverse(curve(series[kind]["0.975"]))]
        print(io, """<polygon fill="$INK" fill-opacity="$opacity" points="$(listed(outline))"/>""")
    end
    print(io, """<polyline fill="none" stroke="$INK" points="$(listed(curve(series["fitted"]["0.5"])))"/>""")
    draw_marks(io, series, xs, series["values"], y)
    draw_axis(io, "", span, BANDS_PANEL; is_left = true)
    print(io, """<text x="$(BANDS_PANEL[1] / 2)" y="-8" text-anchor="middle" font-size="14">$(escaped(name))</text>""")
end

function draw_residuals(io, series, xs)
    reach = 1.1 * maximum(abs, filter(!isnothing, series["residuals"]); init = 3.0)
    y(value) = pixels(value, (reach, -reach), RESIDUALS_PANEL[2])
    for level in (-2, 0, 2)
        print(io, """<path d="M0 $(y(level))h$(RESIDUALS_PANEL[1])" stroke="$INK" stroke-dasharray="$(abs(level))"/>""")
    end
    draw_marks(io, series, xs, series["residuals"], y)
    draw_axis(io, "Residual", (-reach, reach), RESIDUALS_PANEL; is_left = true)
end

# A value that is only known to lie beyond a limit is a triangle that points that way.
function draw_marks(io, series, xs, values, y)
    is_beyond(field, row) = series[field] !== nothing && series[field][row] == true
    for (row, value) in enumerate(values)
        value === nothing && continue
        way = is_beyond("below_limit", row) - is_beyond("above_limit", row)
        print(io, way == 0 ? """<circle cx="$(xs[row])" cy="$(y(value))" r="2.2"/>""" :
                  """<path d="M$(xs[row]) $(y(value) + 4way)l4 $(-7way)h-8z" fill="none" stroke="black"/>""")
    end
end

function draw_key(io, top)
    print(io, """<g transform="translate(60 $top)"><circle r="2.2" cy="-4"/><text x="10">Data</text>""")
    for (left, (_, opacity), label) in zip((190, 65), BAND_OPACITIES, ("95% for new data", "95% for the fit"))
        print(io, """<rect x="$left" y="-10" width="14" height="12" fill="$INK" fill-opacity="$opacity"/><text x="$(left + 20)">$label</text>""")
    end
    print(io, "</g>")
end
