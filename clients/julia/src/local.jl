# Find or start the service on this machine, for calls that name no URL.

const LOCAL_URLS = Dict{Vector{String},String}()

"It is remembered, so pass `afresh` once it has stopped answering."
function local_url(; afresh = false)
    folder, port = get(ENV, "MARGINALD_DATA_DIR", ""), get(ENV, "MARGINALD_PORT", "")
    afresh && delete!(LOCAL_URLS, [folder, port])
    return get!(LOCAL_URLS, [folder, port]) do
        try
            start_local()
        catch e
            # The service may run in a container, with only this package installed here.
            default = "http://127.0.0.1:" * (isempty(port) ? "8000" : port)
            e isa MarginaldError && http_request("$default/healthz"; seconds = 2).status == 200 || rethrow()
            default
        end
    end
end

function start_local()
    # pipx and `pip install --user` use the second, which a desktop program's PATH often lacks.
    program = @something Sys.which("marginald") Sys.which(joinpath(homedir(), ".local/bin/marginald")) throw(
        MarginaldError("unreachable", "No service is running, and the program `marginald` is not on the PATH. " *
                                      "Run `pip install .` in a clone of marginald, or set `url` or MARGINALD_URL."))
    printed, errors = IOBuffer(), IOBuffer()
    has_started = success(pipeline(`$program local`; stdout = printed, stderr = errors))
    said = strip(String(take!(errors)))
    has_started || throw(MarginaldError("unreachable", isempty(said) ? "`marginald local` failed. Run it in a terminal to see why." : said))
    isempty(said) || @warn said
    return String(last(split(String(take!(printed)))))
end
