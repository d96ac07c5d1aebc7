# HTTP calls to the service, which ride out a restart.

const GREETING_SECONDS = 8
const REQUEST_SECONDS = 60
# A service that has answered before is waited for this long.
const PATIENCE_SECONDS = 120
const SILENT_SECONDS = 3
# A local service that keeps stopping is started no more often than this in one call.
const MOST_STARTS = 3

mutable struct Service
    url::String
    const key::String
    const is_local::Bool
    has_answered::Bool
    "Once the user wants to stop, nothing is tried twice."
    is_hurried::Bool
end

function Service(url, api_key)
    url = something(url, get(ENV, "MARGINALD_URL", ""))
    key = strip(something(api_key, get(ENV, "MARGINALD_API_KEY", "")))
    isempty(url) && return Service(local_url(), key, true, false, false)
    service = Service(rstrip(occursin("://", url) ? url : "http://$url", '/'), key, false, false, false)
    # A real request may take long, so it cannot tell a hung service within seconds.
    greeting = http_request(service.url * "/healthz"; seconds = GREETING_SECONDS)
    greeting.status == 0 && throw(problem_of(service, greeting))
    return service
end

"With no password."
public_url(service::Service) = replace(service.url, r"://[^/]*@" => "://")

escape_url(text) = join(byte < 0x80 && isletter(Char(byte)) || isdigit(Char(byte)) ? Char(byte) : @sprintf("%%%02X", byte)
                        for byte in codeunits(text))

job_path(id, rest = "") = "/v1/jobs/" * escape_url(id) * rest

"If there was no reply, `status` is 0 and `text` says why."
struct Reply
    status::Int
    text::String
end

const DOWNLOADER = Ref{Downloads.Downloader}()

function downloader()
    if !isassigned(DOWNLOADER)
        DOWNLOADER[] = Downloads.Downloader()
        DOWNLOADER[].easy_hook = function (easy, _)
            Downloads.Curl.setopt(easy, Downloads.Curl.CURLOPT_NOPROXY, "localhost,127.0.0.1,::1")
            Downloads.Curl.setopt(easy, Downloads.Curl.CURLOPT_LOW_SPEED_TIME, 0)  # `timeout` is the one limit
        end
    end
    return DOWNLOADER[]
end

function http_request(url, method = "GET", content = "", headers = Pair{String,String}[]; seconds = REQUEST_SECONDS)
    output = IOBuffer()
    input = isempty(content) ? nothing : IOBuffer(content)
    response = Downloads.request(url; method, input, output, headers, timeout = seconds, throw = false,
                                 downloader = downloader())
    response isa Downloads.RequestError && return Reply(0, response.message)
    return Reply(response.status, String(take!(output)))
end

headers_of(service::Service, content_type) =
    ["Content-Type" => content_type; isempty(service.key) ? Pair{String,String}[] : "Authorization" => "Bearer " * service.key]

"The text of a successful reply. Any other is thrown as a `MarginaldError`."
function call_service(service::Service, method, path, @nospecialize(body = nothing); idempotency_key = "")
    headers = headers_of(service, "application/json")
    isempty(idempotency_key) || push!(headers, "Idempotency-Key" => idempotency_key)
    content = body !== nothing ? to_json(body) : method == "POST" ? "{}" : ""
    began, starts, has_told = time(), 0, false
    while true
        reply = http_request(service.url * path, method, content, headers)
        if reply.status in 200:299
            service.has_answered = true
            return reply.text
        end
        problem = problem_of(service, reply)
        # Another program may have taken the port of a local service that stopped.
        has_moved = service.is_local && problem.code == "unexpected_reply" && starts == 0
        is_passing = reply.status in (0, 502, 503, 504) || has_moved
        is_passing && !service.is_hurried || throw(problem)
        # A service that refuses for now, as when its disk is full, is alive and has said why.
        is_refusing = !has_code(problem, "unreachable", "unexpected_reply")
        if service.is_local && !is_refusing && (starts += 1) <= MOST_STARTS
            service.url = local_url(afresh = true)
            continue
        end
        # Answers are paid for, so they are kept in hand for as long as a live service cannot store them.
        patience = is_refusing && method == "PUT" ? Inf : PATIENCE_SECONDS
        (service.has_answered || is_refusing && service.is_local) && time() - began < patience || throw(problem)
        if !has_told && (has_told = time() - began >= SILENT_SECONDS)
            @warn "$(problem.detail) Trying $(isfinite(patience) ? "for $patience s" : "until it works")."
        end
        sleep(0.5)
    end
end

"The reply's JSON, or `nothing` if it has no body."
function call_json(service, method, path, @nospecialize(body = nothing); idempotency_key = "")
    text = call_service(service, method, path, body; idempotency_key)
    return isempty(text) ? nothing : from_json(text)
end

function problem_of(service::Service, reply::Reply)
    url = public_url(service)
    reply.status == 0 && return MarginaldError("unreachable",
        "$url does not answer ($(reply.text)). Start it with `marginald serve`, or set `url` or MARGINALD_URL.")
    problem = try
        from_json(reply.text)
    catch e
        is_interrupt(e) && rethrow()
    end
    if problem isa Object && all(field -> get(problem, field, nothing) isa String, ("code", "detail"))
        return MarginaldError(problem["code"], problem["detail"])
    end
    return MarginaldError("unexpected_reply", "$url answered $(reply.status). Is it a marginald service?")
end

# The key makes a repeated request safe.
create_job(service, path, body, idempotency_key = unique_text()) =
    call_json(service, "POST", path, body; idempotency_key)

unique_text() = "$(getpid())-$(time_ns())-$(hash(gethostname()))"

get_job(service, id, wait = 0) = call_json(service, "GET", job_path(id, "?wait=$wait"))

"` until <date>` if the service will delete this job, and otherwise empty."
function kept_until(service::Service, id)
    words = Ref("")
    if_possible(() -> words[] = until(get_job(service, id)))
    return words[]
end

function until(job)
    time = get(job, "expires_at", nothing)
    return time === nothing ? "" : " until $(replace(first(time, 16), 'T' => ' ')) UTC"
end
