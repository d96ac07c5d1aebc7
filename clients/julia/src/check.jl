# Have the service compare the user's function with the values that a job has stored.

"Where the function runs, and its digest."
struct Model
    engine::Any
    fingerprint::String
end

"Throws `model_changed` unless this is the function that the job had."
function check_model(service::Service, job, model, progress::Bool)
    (model === nothing || job["source"] != "pull") && return
    progress && println(stderr, "Checking that the function still gives the job's stored values.")
    run_check(service, job["id"], model)
end

function run_check(service::Service, id::String, model::Model)
    path(rest) = job_path(id, "/check$rest?fingerprint=$(model.fingerprint)")
    batch = call_json(service, "POST", path(""))
    while batch !== nothing
        answers = evaluate_now(model.engine, points_of(batch), Layout(batch))
        batch = try
            call_json(service, "PUT", path("/" * batch["batch_id"]), Any[as_record(answer) for answer in answers])
        catch e
            has_code(e, "model_changed") ? throw(refusal(e, answers, id)) : rethrow()
        end
    end
end

"The answers at these points, which are spread over the engine's workers."
function evaluate_now(engine, points, layout::Layout)
    works = Any[]
    for point in points
        while count(!is_done, works) >= max(1, width(engine))
            sleep(LOOK_SECONDS)
        end
        push!(works, start(engine, [point], layout))
    end
    while !all(is_done, works)
        sleep(LOOK_SECONDS)
    end
    return Any[only(answers_of(work)) for work in works]
end

# If the function failed, its own error says more than that the values differ.
function refusal(e::MarginaldError, answers, job_id)
    at = findfirst(answer -> answer isa Failure, answers)
    at === nothing && return MarginaldError(e.code, e.detail; job_id)
    detail = "The function failed at a point that the job has stored. $(answers[at].message)\n$(e.detail)"
    return MarginaldError(e.code, detail; job_id, cause = answers[at].cause)
end
