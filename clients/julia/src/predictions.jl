# What a calibration predicts: bands, residuals, simulated data and pointwise log likelihoods.

const PREDICTION_DRAWS = ("fitted", "predictive", "log_likelihood")
const QUANTILE_NAMES = ("0.025" => "q2_5", "0.25" => "q25", "0.5" => "q50", "0.75" => "q75", "0.975" => "q97_5")

"""
Add a matrix of each kind of draws to each series of a result, with a row for each draw. They are
kept there, and not in a field of `Fit`, since that would keep saved fits from loading.
"""
function add_prediction_draws!(result, service, id)
    get(result["draws"], "with_predictions", 0) > 0 || return
    for kind in PREDICTION_DRAWS
        columns = Dict(read_csv(call_service(service, "GET", job_path(id, "/draws/$kind.csv"))))
        for (name, series) in result["predictions"]
            get!(Object, series, "draws")[kind] = stack([columns["$name[$at]"] for at in eachindex(series["values"])])
        end
    end
end

"`name => fields` for the series that a user means, or for all of them by name."
function chosen_series(fit::Fit, wanted)
    known = get(fit.result, "predictions", Object())
    isempty(known) && throw(ArgumentError(
        "This fit has no predictions. They come from calibrate, which takes a simulator and observations."))
    names = sort!(collect(keys(known)))
    return map(wanted === nothing ? names : wanted isa Union{AbstractString,Symbol} ? [wanted] : collect(wanted)) do name
        string(name) => @something get(known, string(name), nothing) throw(ArgumentError(
            "There is no series $name. This fit has $(join(names, ", "))."))
    end
end

positions(series) = something(series["x"], eachindex(series["values"]))

"""
    predictions(fit, series = all of them)

A calibration's data, bands and residuals, as a named tuple of columns with a row for each value.
`fitted_q2_5` to `fitted_q97_5` are quantiles of the model's value, and `predictive_q2_5` and so on
those of a new observation. `residual` is standard normal where the model is right.
"""
function predictions(fit::Fit, series = nothing)
    chosen = chosen_series(fit, series)
    numbers(cells_of) = [cell === nothing ? missing : Float64(cell) for (_, each) in chosen for cell in cells_of(each)]
    return as_table([
        "series" => [name for (name, each) in chosen for _ in each["values"]];
        "x" => [x for (_, each) in chosen for x in positions(each)];
        "observed" => numbers(each -> each["values"]);
        ["$(kind)_$name" => numbers(each -> each[kind][p]) for kind in ("fitted", "predictive") for (p, name) in QUANTILE_NAMES];
        "residual" => numbers(each -> each["residuals"])
    ])
end

"""
    draws(fit, kind, series = all of them)

A matrix with a row for each draw, and a column for each row of `predictions(fit, series)`. `kind` is
`:fitted`, `:predictive` or `:log_likelihood`, which is NaN where nothing was observed.
"""
function draws(fit::Fit, kind::Symbol, series = nothing)
    string(kind) in PREDICTION_DRAWS || throw(ArgumentError("The kinds of draws are :$(join(PREDICTION_DRAWS, ", :"))."))
    return reduce(hcat, [copy(held(get(each, "draws", nothing), "draws")[string(kind)]) for (_, each) in chosen_series(fit, series)])
end
