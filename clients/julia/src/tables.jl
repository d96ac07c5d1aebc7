# Read a table from a text file, however a person or a spreadsheet saved it.

const SEPARATORS = ("\t", ";", ",", "\\|", "[ \t]+")
const MISSING_WORDS = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nothing", "missing", "-", "–", ".")
const LIMIT_SIGN = r"^[<>≤≥]=? *"
const NUMBER = r"^[+-]?(\d*[.,]?\d+|\d+\.|\d{1,3}(,\d{3})+(\.\d*)?|\d{1,3}(\.\d{3})+(,\d*)?|inf)([ed][+-]?\d+)?$"i
const DATE = r"^\d+[-/.]\d+[-/.]\d+([ T][0-9:.+Z-]+)?$"
"Digits in groups of three, by the mark that parts the groups."
const GROUPED = Dict(',' => r"^[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$", '.' => r"^[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?$")
# So many lines are enough to tell the separator and find the header.
const SNIFFED_LINES = 100

struct Table
    headings::Vector{String}
    columns::Dict{String,Vector{Any}}
    "Names each row in a message."
    places::Vector{String}
    decimal::Char
    "Otherwise `decimal` is a guess, and no ground to take the other mark for thousands."
    is_decimal_known::Bool
end

"From `heading => column` pairs."
function Table(items::Vector{Pair{String,Any}})
    columns = Dict{String,Vector{Any}}(heading => vec(collect(Any, cells)) for (heading, cells) in items)
    rows = maximum(length, values(columns); init = 0)
    all(cells -> length(cells) == rows, values(columns)) || throw(ArgumentError("The table's columns differ in length."))
    return Table(first.(items), columns, ["row $row" for row in 1:rows], '.', true)
end

function read_table(path::AbstractString)
    lines = read_lines(path)
    shapes = [shape_of(first(lines, SNIFFED_LINES), each) for each in SEPARATORS]
    shape = @something argmax(each -> each === nothing ? 0 : each.score, shapes) throw(ArgumentError(
        "$path is not a table of numbers under a header. Start it with a line that names each column."))
    header, splitter = shape.header, splitter_for(shape.separator)
    body = [at => split_cells(lines[at], splitter) for at in shape.start+1:length(lines) if !is_comment(lines[at])]
    are_units(body[1].second) && popfirst!(body)
    is_filled(line) = any(!isempty, line.second)
    # In a lone column an empty line is a gap, and to drop it would shift every later value.
    body = length(header) == 1 ? body[1:findlast(is_filled, body)] : filter(is_filled, body)
    for (number, row) in body
        all(isempty, [row[length(header)+1:end]; header[length(row)+1:end]]) || throw(ArgumentError(
            "Line $number of $path has $(length(row)) cells, and its header has $(length(header)). " *
            "Mend that line, and write NA where a value is missing."))
    end
    columns = Dict{String,Vector{Any}}()
    for (at, heading) in enumerate(header)
        haskey(columns, heading) && throw(ArgumentError("$path has two columns named $heading. Rename one."))
        isempty(heading) || (columns[heading] = Any[row[at] for (_, row) in body])
    end
    places = ["line $number of $path" for (number, _) in body]
    return Table(filter(!isempty, header), columns, places, decimal_mark(last.(body), shape.separator)...)
end

function read_lines(path)
    isfile(path) || throw(ArgumentError("There is no file $path. Julia looks for it from $(pwd())."))
    occursin(r"\.(xlsx?|ods)$"i, path) && throw(ArgumentError("$path is a workbook. Save the sheet as CSV."))
    bytes = read(path)
    text = if first(bytes, 2) in ([0xff, 0xfe], [0xfe, 0xff])
        transcode(String, map(bytes[1] == 0xff ? ltoh : ntoh, reinterpret(UInt16, bytes[1:end÷2*2])))
    else
        isvalid(String, bytes) ? String(bytes) : String(Char.(bytes))  # or Latin-1
    end
    return String.(split(chopprefix(text, "\ufeff"), r"\r\n?|\n"))
end

"How the lines look when split so: the `header`, its line `start`, and a `score`. `nothing` if they are no table."
function shape_of(lines, separator)
    splitter = splitter_for(separator)
    rows = [split_cells(is_comment(line) ? lstrip(line, ('#', ' ')) : line, splitter) for line in lines]
    counts = [is_comment(line) ? 0 : count(looks_like_data, row) for (line, row) in zip(lines, rows)]
    widths = length.(rows[counts .> 0])
    isempty(widths) && return nothing
    width = argmax(each -> count(==(each), widths), widths)
    # R's write.table gives its column of row names no heading.
    narrowest = width - (occursin('\t', separator) && width > 1)
    heads = filter(1:findfirst(at -> counts[at] > 0 && length(rows[at]) == width, eachindex(rows))-1) do at
        row = rows[at]
        counts[at] == 0 && narrowest <= length(row) <= width && !all(is_missing, row) && !("NA" in row) && !are_units(row)
    end
    isempty(heads) && return nothing
    # A title has fewer cells than the header, and a comment is the header only if nothing else is.
    start = argmax(at -> (!is_comment(lines[at]), count(!isempty, rows[at]), at), heads)
    return (; score = sum(counts), separator, start, header = unguarded.([fill("", width - length(rows[start])); rows[start]]))
end

splitter_for(separator) = (; marks = Regex("\"[^\"]*\"(*SKIP)(*FAIL)|" * separator), is_spaces = separator == SEPARATORS[end])

function split_cells(line, splitter)
    cells = split(splitter.is_spaces ? strip(line) : line, splitter.marks)
    return String[strip(replace(replace(strip(cell), r"^\"(.*)\"$" => s"\1"), "\"\"" => '"')) for cell in cells]
end

is_comment(line) = occursin(r"^#(?!N/A)", line)
are_units(row) = all(contains(r"^(\(.*\)|\[.*\]|-)?$"), row) && !all(is_missing, row)
looks_like_data(cell) = occursin(NUMBER, plain_number(replace(cell, LIMIT_SIGN => ""))) || occursin(DATE, cell)

is_missing(cell::AbstractString) = lowercase(strip(cell)) in MISSING_WORDS
is_missing(cell) = cell isa Union{Missing,Nothing} || cell isa AbstractFloat && isnan(cell)

"Without a typographer's minus, or spaces between groups of digits."
plain_number(cell) = replace(strip(cell), '−' => '-', r"(?<=\d)[ '\x{a0}\x{202f}](?=\d{3}(?!\d))" => "")

"The mark of the first number that has only one reading, or else a guess; and whether it is known."
function decimal_mark(rows, separator)
    for row in rows, cell in row
        text = plain_number(replace(cell, LIMIT_SIGN => ""))
        marks = filter(in(".,"), text)
        occursin(NUMBER, text) && !isempty(marks) || continue
        is_sure = length(unique(marks)) == 2 || length(marks) == 1 && !occursin(GROUPED[only(marks)], text)
        is_sure && return last(marks), true
    end
    return separator == ";" ? ',' : '.', separator == ","
end

"The number in a cell, or in `cell`, which is a part of it. NaN if it is missing."
function number_at(table::Table, heading, row, @nospecialize(cell = table.columns[heading][row]))
    is_missing(cell) && return NaN
    cell isa Real && return Float64(cell)
    refuse(why) = throw(ArgumentError(
        "The column $heading has \"$(first(string(table.columns[heading][row]), 60))\" in $(table.places[row]), $why"))
    text, group = plain_number(string(cell)), table.decimal == ',' ? '.' : ','
    if occursin(GROUPED[group], text)
        table.is_decimal_known || count(in(".,"), text) > 1 ||
            refuse("where \"$group\" may mark thousands or decimals. Remove it, or add a 0 at the end.")
        text = replace(text, group => "")
    end
    return @something tryparse(Float64, replace(text, table.decimal => '.', r"(?<=\d)[dD](?=[-+\d])" => 'e')) refuse(
        "which is not a number. Write one, or NA if there is none.")
end

column_numbers(table::Table, heading, rows = eachindex(table.places)) = Float64[number_at(table, heading, row) for row in rows]

"A heading without its case, its spacing or a unit: `Time (h)` is `time`."
folded(heading) = replace(lowercase(replace(strip(heading), r"\s+\[[^]]*\]$|\s*\([^)]*\)$" => "")), r"[\s._-]+" => "_")

"The heading that a user means by this text, or `nothing`."
function heading_named(table::Table, text)
    haskey(table.columns, text) && return text
    at = findfirst(heading -> folded(heading) == folded(text), table.headings)
    return at === nothing ? nothing : table.headings[at]
end
