# JSON with every digit. The standard library has none, and only the service's own is read.

"Text that is JSON already."
struct Encoded
    text::String
end

to_json(value) = sprint(write_json, value)

write_json(io, value::Encoded) = print(io, value.text)
write_json(io, ::Union{Nothing,Missing}) = print(io, "null")
write_json(io, value::Integer) = print(io, value)
write_json(io, value::Real) = isfinite(value) ? print(io, Float64(value)) : print(io, '"', Float64(value), '"')
write_json(io, value::Union{Symbol,Char,Enum}) = write_json(io, string(value))
write_json(io, value::AbstractMatrix) = write_json(io, collect(eachrow(value)))
write_json(io, value::Pair) = write_json(io, Dict(value))

function write_json(io, text::AbstractString)
    print(io, '"')
    for c in text
        if !isvalid(c)
            print(io, '\ufffd')
        elseif c < ' ' || c in ('"', '\\')
            print(io, "\\u", string(UInt32(c); base = 16, pad = 4))
        else
            print(io, c)
        end
    end
    print(io, '"')
end

function write_json(io, items::Union{AbstractVector,AbstractSet,Tuple})
    print(io, '[')
    for (index, item) in enumerate(items)
        index > 1 && print(io, ',')
        write_json(io, item)
    end
    print(io, ']')
end

# Anything else is an object of its fields, which for a DataFrame are its columns.
function write_json(io, value)
    nameof(parentmodule(typeof(value))) == :Dates && return write_json(io, string(value))
    # Its labels alone would not do: if they are numbers, they would be fitted as one slope.
    nameof(typeof(value)) == :CategoricalValue &&
        throw(ArgumentError("Give a categorical column x as (levels = string.(levels(x)), values = string.(x))."))
    print(io, '{')
    for (index, (key, item)) in enumerate(named_items(value))
        index > 1 && print(io, ',')
        write_json(io, key)
        print(io, ':')
        write_json(io, item)
    end
    print(io, '}')
end

"The keys or properties of a value, as text, each with its item."
named_items(value::AbstractDict) = Pair{String,Any}[string(key) => item for (key, item) in value]
named_items(@nospecialize value) =
    Pair{String,Any}[string(name) => getproperty(value, name) for name in propertynames(value)]

const Object = Dict{String,Any}
const ESCAPES = Dict('b' => '\b', 'f' => '\f', 'n' => '\n', 'r' => '\r', 't' => '\t')
const WORDS = Dict{String,Any}("true" => true, "false" => false, "null" => nothing)

"Throws an `ArgumentError` or an `EOFError` if the text is not JSON."
from_json(text::String) = read_value(IOBuffer(text))

next_char(io) = peek(skipchars(isspace, io), Char)

function read_value(io::IOBuffer)
    opening = next_char(io)
    opening == '"' && return read_text(io)
    opening == '[' && return read_items(read_value, io, ']')
    opening == '{' && return Object(read_items(read_pair, io, '}'))
    word = sprint() do out
        while !eof(io) && !(peek(io, Char) in ",]} \t\r\n")
            write(out, read(io, UInt8))
        end
    end
    return haskey(WORDS, word) ? WORDS[word] : @something(tryparse(Int64, word), parse(Float64, word))
end

function skip_past(io, wanted)
    next_char(io) == wanted || throw(ArgumentError("Expected $wanted in JSON."))
    read(io, Char)
end

function read_items(read_item, io, closing)
    read(io, Char)
    items = Any[]
    while next_char(io) != closing
        isempty(items) || skip_past(io, ',')
        push!(items, read_item(io))
    end
    read(io, Char)
    return items
end

function read_pair(io)
    key = read_text(io)
    skip_past(io, ':')
    return Pair{String,Any}(key, read_value(io))
end

function read_text(io)
    skip_past(io, '"')
    units = UInt16[]  # an escape may be half of a character
    while (c = read(io, Char)) != '"'
        if c != '\\'
            append!(units, transcode(UInt16, string(c)))
        elseif (c = read(io, Char)) == 'u'
            push!(units, parse(UInt16, String(read(io, 4)); base = 16))
        else
            push!(units, UInt16(get(ESCAPES, c, c)))
        end
    end
    return transcode(String, units)
end
