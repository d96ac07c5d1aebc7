@testset "threads give the same numbers" begin
    running, most = Threads.Atomic{Int}(0), Threads.Atomic{Int}(0)
    function counted(x)
        Threads.atomic_max!(most, Threads.atomic_add!(running, 1) + 1)
        sleep(0.001)
        Threads.atomic_sub!(running, 1)
        return log_density(x)
    end
    @test summary(marginals(counted, BOUNDS; parallel = :threads, seed = 1)) == summary(FIT)
    @test (most[] > 1) == (Threads.nthreads() > 1)
end

@testset "workers give the same numbers, though one dies" begin
    @test_throws "addprocs" marginals(log_density, BOUNDS; parallel = :distributed)
    @test_throws "cannot stop a task" marginals(log_density, BOUNDS; timeout = 1)
    doomed, survivor = addprocs(2; exeflags = `--threads=1 --optimize=$(Base.JLOptions().opt_level)`)
    try
        @test_throws "@everywhere" marginals(log_density, BOUNDS; parallel = :distributed)
        dying = x -> Distributed.myid() == doomed ? exit() : -(x[1] - 3)^2 / 8 + 3 * log(x[2]) - 2 * x[2]
        @test summary(marginals(dying, BOUNDS; parallel = :distributed, seed = 1)) == summary(FIT)
        @test workers() == [survivor]
        @test_throws "no answer within" marginals(x -> sleep(600), BOUNDS; parallel = [survivor], timeout = 0.1, on_error = :fail)
    finally
        rmprocs(setdiff(workers(), 1))
    end
end
