"Lets a LogDensityProblems object stand for the function."
module MarginaldLogDensityProblemsExt

import LogDensityProblems, Marginald

function Marginald.as_problem(::Marginald.Extension, object)
    order = LogDensityProblems.capabilities(object)
    order === nothing && return nothing
    has_gradient = !(order isa LogDensityProblems.LogDensityOrder{0})
    return (f = Base.Fix1(LogDensityProblems.logdensity, object),
            with_gradient = has_gradient ? Base.Fix1(LogDensityProblems.logdensity_and_gradient, object) : nothing,
            dimension = LogDensityProblems.dimension(object))
end

end
