# The parts of a picture, as SVG, which needs no plotting package.

const INK = "#1f5fa8"

"A picture that notebooks and VS Code show. `write(\"picture.svg\", picture)` saves it."
struct Picture
    svg::String
end

Base.show(io::IO, ::Picture) = print(io, "A picture. Save it with write(\"picture.svg\", picture).")
Base.show(io::IO, ::MIME"image/svg+xml", picture::Picture) = print(io, picture.svg)
Base.write(io::IO, picture::Picture) = write(io, picture.svg)

"The picture of this size that `draw(io)` writes."
function picture(draw, width, height)
    start = """<svg xmlns="http://www.w3.org/2000/svg" width="$width" height="$height" viewBox="0 0 $width $height" """ *
            """font-family="sans-serif" font-size="11"><rect width="$width" height="$height" fill="white"/>"""
    return Picture(start * sprint(draw) * "</svg>")
end

"Where a value lies on an axis of `extent` pixels that spans a range."
pixels(value, (low, high), extent) = round(extent * (value - low) / (high - low); digits = 1)

escaped(text) = replace(string(text), "&" => "&amp;", "<" => "&lt;", ">" => "&gt;", r"[\x00-\x1f]" => " ")

"Round values within a range, each with its label."
function round_ticks((low, high))
    power = 10.0^floor(log10((high - low) / 3))
    step = power * first(factor for factor in (1, 2, 5, 10) if (high - low) / (factor * power) <= 5)
    return [tick => @sprintf("%.10g", tick) for tick in step .* (ceil(low / step):floor(high / step)) .+ 0.0]
end

"An axis along the bottom of a panel, or with `is_left` up its left side."
function draw_axis(io, name, range, (width, height); is_left = false, ticks = round_ticks(range))
    extent, outward = is_left ? (height, -1) : (width, 1)
    print(io, """<g transform="translate(0 $height) rotate($(is_left ? -90 : 0))" text-anchor="middle">""")
    for (tick, label) in ticks
        x = pixels(tick, range, extent)
        print(io, """<path d="M$x 0v$(4outward)" stroke="#999"/><text x="$x" y="$(4 + 13outward)">$(escaped(label))</text>""")
    end
    print(io, """<text x="$(extent / 2)" y="$(4 + 33outward)" font-size="13">$(escaped(name))</text></g>""")
end

"A frame of this size, in whose own coordinates `draw()` writes."
function draw_panel(draw, io, left, top, (width, height))
    print(io, """<g transform="translate($left $top)"><rect width="$width" height="$height" fill="none" stroke="#999"/>""")
    draw()
    print(io, "</g>")
end

"The first `most` names, with word of the others."
function first_few(names, most, what)
    length(names) > most && @info "These are the first $most of $(length(names)) $what. Name others in the second argument."
    return first(names, most)
end
