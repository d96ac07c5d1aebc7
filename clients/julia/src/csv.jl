# The service's CSV files: a row of names, and then numbers.

const HEADER_CELL = r",(?:\"((?:[^\"]|\"\")*)\"|([^,]*))"

"`name => column` pairs. A cell that is no number stays text."
function read_csv(text::AbstractString)
    header, lines... = split(chopprefix(text, "\ufeff"), r"\r?\n"; keepempty = false)
    names = [cell[1] === nothing ? cell[2] : replace(cell[1], "\"\"" => '"') for cell in eachmatch(HEADER_CELL, "," * header)]
    rows = split.(lines, ',')
    if (odd = findfirst(row -> length(row) != length(names), rows)) !== nothing
        throw(ArgumentError("Row $odd of the CSV file has $(length(rows[odd])) cells for $(length(names)) names."))
    end
    return Pair{String,Any}[
        unguarded(name) => [something(tryparse(Float64, row[at]), row[at]) for row in rows]
        for (at, name) in enumerate(names)
    ]
end

"Without the quote that the service puts before a name that a spreadsheet would run."
unguarded(name) = replace(name, r"^'(?= *[-=+@\t])" => "")

"A named tuple of columns, which is a table to DataFrames and its kin."
as_table(columns) = (; (Symbol(name) => column for (name, column) in columns)...)
