# A progress bar with the error bound and the time left, and word of why a job waits.

const REDRAW_SECONDS = 0.5
const BAR_CHARACTERS = 10
# A wait is explained once it has lasted this long, also where no bar is shown.
const QUIET_SECONDS = 3

mutable struct Progress
    const service::Service
    const id::String
    const is_shown::Bool
    looked::Float64
    "The time and the evaluations at the first look. What a resumed job had before says nothing of its pace."
    first::Union{Tuple{Float64,Int},Nothing}
    "When the job was last seen to move."
    moved::Float64
    const told::Set{String}
end

Progress(service, id, is_shown) = Progress(service, id, is_shown, 0.0, nothing, time(), Set{String}())

function look!(bar::Progress, wait = 0, is_idle = true)
    job = get_job(bar.service, bar.id, wait)
    done, bar.looked = job["progress"]["evaluations"], time()
    explain!(bar, is_idle ? get(job["progress"], "waiting", nothing) : nothing)
    began, before = bar.first = something(bar.first, (bar.looked, done))
    draw(bar, progress_line(job, (done - before) / (bar.looked - began)))
    return job
end

function explain!(bar::Progress, why)
    why === nothing && return bar.moved = time()
    kind = replace(why, r"[0-9,]+" => "")  # a queue that gets shorter is no news
    (time() - bar.moved < QUIET_SECONDS || kind in bar.told) && return
    push!(bar.told, kind)
    draw(bar, "", "\r")
    println(stderr, "Job $(bar.id) is waiting. $why")
end

"Cheap enough to call after every batch."
function update!(bar::Progress, is_idle)
    is_idle || (bar.moved = time())
    (bar.is_shown || time() - bar.moved > REDRAW_SECONDS) && time() - bar.looked > REDRAW_SECONDS && look!(bar, 0, is_idle)
end

function draw(bar::Progress, line, ending = "")
    columns = displaysize(stderr)[2] - 1
    bar.is_shown && print(stderr, "\r", rpad(first(line, columns), columns), ending)
end

"One line about a job that does `rate` evaluations a second."
function progress_line(job, rate)
    progress = job["progress"]
    done, expected = progress["evaluations"], something(get(progress, "expected_evaluations", nothing), 0)
    bar = progress["stage"] * ":"
    expected > 0 && (bar = "[" * rpad("="^round(Int, BAR_CHARACTERS * min(done / expected, 1)), BAR_CHARACTERS) * "]")
    parts = ["$bar $done evaluations"]
    progress["cdf_error"] === nothing || push!(parts, @sprintf("CDF error %.2g", progress["cdf_error"]))
    expected > done && rate > 0 && push!(parts, "about $(duration((expected - done) / rate)) left")
    haskey(job, "model_errors") && push!(parts, "$(job["model_errors"]["count"]) failed")
    return join(parts, ", ")
end

function duration(seconds)
    seconds < 100 && return @sprintf("%.0f s", ceil(seconds))
    return seconds < 6000 ? @sprintf("%.0f min", seconds / 60) : @sprintf("%.1f h", seconds / 3600)
end
