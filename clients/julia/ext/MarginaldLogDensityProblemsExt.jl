"Lets a LogDensityProblems object stand for the function."
module MarginaldLogDensityProblemsExt

import LogDensityProblems, Marginald

function Marginald.as_problem(::Marginald.Extension, object)
    LogDensityProblems.capabilities(object) === nothing && return nothing
    return (f = Base.Fix1(LogDensityProblems.logdensity, object), dimension = LogDensityProblems.dimension(object))
end

end
