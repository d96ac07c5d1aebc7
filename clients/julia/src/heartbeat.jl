# Keep this session's leases alive while it computes.
#
# The user's function may hold every thread for hours, or keep the others waiting for the garbage
# collector. So a second, small process renews the leases. It ends when its input closes, as it does
# when this session dies, and the service then offers the points to others.

const BEAT_SECONDS = 5

# Each line of its input is a URL to POST to from now on, a tab, and the API key.
const BEATING = """
request = Ref("")
@async begin
    foreach(line -> request[] = line, eachline(stdin))
    exit()
end
sleep($BEAT_SECONDS - 2)  # a quick job has ended by then, and never pays for this package
import Downloads
downloader = Downloads.Downloader()
downloader.easy_hook = (easy, _) -> Downloads.Curl.setopt(easy, Downloads.Curl.CURLOPT_NOPROXY, "localhost,127.0.0.1,::1")
while true
    if !isempty(request[])
        url, key = String.(split(request[], '\\t'))
        headers = isempty(key) ? Pair{String,String}[] : ["Authorization" => "Bearer " * key]
        Downloads.request(url; method = "POST", input = IOBuffer("{}"), headers, downloader, timeout = $BEAT_SECONDS, throw = false)
    end
    sleep($BEAT_SECONDS - 1)
end
"""

"The process, or `nothing` if none can be started. Leases then last by the time that points take."
function start_heartbeat()
    command = `$(Base.julia_cmd()[1]) --startup-file=no --history-file=no --threads=1 --compile=min -O0 -e $BEATING`
    # Detached, so that Ctrl-C in the terminal does not reach it.
    command = addenv(Cmd(command; detach = true), "JULIA_LOAD_PATH" => "@stdlib", "OPENBLAS_NUM_THREADS" => "1")
    try
        return open(pipeline(command; stderr = devnull), "w")
    catch e
        e isa Base.IOError || rethrow()
        return nothing
    end
end

is_beating(heartbeat) = heartbeat !== nothing && process_running(heartbeat)

"Set the request that the process repeats."
function renew!(heartbeat, service::Service, path)
    try
        is_beating(heartbeat) && write(heartbeat, "$(service.url)$path\t$(service.key)\n")
    catch e
        e isa Base.IOError || rethrow()  # it has just ended, and `is_beating` will say so
    end
end

stop_heartbeat(heartbeat) = is_beating(heartbeat) && kill(heartbeat, Base.SIGKILL)
