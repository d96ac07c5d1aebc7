# A fit as text: its verdict, its table, and what it rests on.

const MOST_SHOWN = 50
const USUAL_DIGITS, MOST_DIGITS = 4, 15

function Base.show(io::IO, fit::Fit)
    print(io, fit.converged ? "Converged" : "Not converged", " after ", fit.evaluations, " evaluations (job ", fit.id, ")")
end

function Base.show(io::IO, ::MIME"text/plain", fit::Fit)
    show(io, fit)
    marginals = everything(fit)
    rows = [[["variable", "mean", "sd", "q2.5", "q50", "q97.5", "cdf_error"]]; map(printed_cells, first(marginals, MOST_SHOWN))]
    widths = [maximum(row -> textwidth(row[column]), rows) + 2 for column in eachindex(rows[1])]
    foreach(row -> print(io, "\n", join(map(lpad, row, widths))), rows)
    length(marginals) > MOST_SHOWN && print(io, "\n... and ", length(marginals) - MOST_SHOWN, " more, in summary(fit)")
    foreach(note -> print(io, "\n", note), notes(fit.result))
end

shown(number, digits) = number === nothing ? "-" : Printf.format(Printf.Format("%.$(digits)g"), number)

# A narrow marginal far from 0, such as a date's, gets the digits to show its width.
function printed_cells(marginal)
    low, median, high = (marginal["quantiles"][p] for p in ("0.025", "0.5", "0.975"))
    needed = abs(median) > high - low > 0 ? 3 + floor(Int, log10(abs(median) / (high - low))) : 0
    digits = clamp(needed, USUAL_DIGITS, MOST_DIGITS)
    return String[marginal["name"], shown(marginal["mean"], digits), shown(marginal["sd"], USUAL_DIGITS),
                  shown(low, digits), shown(median, digits), shown(high, digits), shown(marginal["cdf_error"], 2)]
end

"The results of an earlier release lack some of these fields."
function notes(result)
    lines = String[]
    listed(title, items) = isempty(items) || push!(lines, "$title: $(join(items, ", "))")
    listed("Series", sort!(["$name ($(count(!isnothing, each["values"])) of $(length(each["values"])) values observed, $(each["family"]))"
                            for (name, each) in get(result, "predictions", Object())]))
    listed("Fixed", ["$name = $value" for (name, value) in get(result, "fixed", Object())])
    listed("Periodic, with a circular mean and sd", get(result, "periodic", []))
    get(result["method"], "modes_assumed", nothing) == "one" && push!(lines, "One mode was assumed, and no others were looked for.")
    get(result["method"], "search", nothing) isa String && push!(lines, result["method"]["search"])
    (reused = get(result, "reused_evaluations", 0)) > 0 && push!(lines, "It also learned from $reused earlier evaluations.")
    if get(result, "priors_proper", nothing) == true  # otherwise it has no meaning by itself
        value, error = result["log_evidence"]["value"], result["log_evidence"]["error"]
        push!(lines, @sprintf("Log evidence: %.3f", value) * (error === nothing ? "" : " (standard error $(shown(error, 2)))"))
    end
    isempty(until(result)) || push!(lines, "The service keeps its evaluations, which refine needs,$(until(result)).")
    return [lines; ["$(warning["code"]): $(warning["message"])" for warning in result["warnings"]]]
end
