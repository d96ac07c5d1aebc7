# A digest of a function with all that it reads. The service checks a function whose digest it does
# not know on more points. So when in doubt, a digest must differ.

"It is new for each call if the value holds something that cannot be followed."
function fingerprint(@nospecialize value)
    contents = try
        sprint(describe, value, IdDict{Any,Int}())
    catch e
        is_interrupt(e) && rethrow()
        unique_text()
    end
    return "julia-" * string(hash(contents); base = 16)
end

"Thrown at something whose effect on the function's values cannot be written down."
struct Opaque <: Exception end

is_users(home::Module) = Base.moduleroot(home) === Main

"Write the contents of a value, alike in any session. `seen` stops a cycle."
function describe(io::IO, @nospecialize(value), seen::IdDict{Any,Int})
    if value isa Union{Number,AbstractString,Symbol,Char,Nothing,Missing}
        return print(io, repr(value), ' ')
    elseif haskey(seen, value)
        return print(io, '@', seen[value], ' ')
    end
    seen[value] = length(seen)
    if value isa GlobalRef
        isdefined(value.mod, value.name) && describe(io, getglobal(value.mod, value.name), seen)
    elseif value isa Module
        # Code could read any variable of the user's own module.
        is_users(value) ? throw(Opaque()) : print(io, value, Base.module_build_id(value), ' ')
    elseif value isa Type
        describe_type(io, value, seen)
    elseif value isa Array && isbitstype(eltype(value))
        print(io, typeof(value), size(value))
        write(io, value)
    elseif value isa Union{Array,Tuple,AbstractDict,AbstractSet}
        print(io, value isa Array ? size(value) : length(value))
        foreach(item -> describe(io, item, seen), value)
    elseif value isa AbstractArray && nfields(value) == 0  # Memory
        describe(io, collect(value), seen)
    elseif value isa Union{Ptr,Task,IO}
        throw(Opaque())
    else
        describe(io, typeof(value), seen)
        isprimitivetype(typeof(value)) && show(io, value)
        foreach(at -> isdefined(value, at) && describe(io, getfield(value, at), seen), 1:nfields(value))
    end
end

function describe_type(io::IO, @nospecialize(type), seen)
    print(io, type, ' ')
    (bare = Base.unwrap_unionall(type)) isa DataType || return
    is_users(parentmodule(bare)) || return describe(io, parentmodule(bare), seen)
    # The user's own struct may have methods of any function in any package.
    bare <: Function || throw(Opaque())
    for match in Base._methods_by_ftype(Tuple{bare.name.wrapper,Vararg{Any}}, -1, Base.get_world_counter())
        print(io, match.method.sig)
        describe(io, Base.uncompressed_ast(match.method).code, seen)
    end
end
