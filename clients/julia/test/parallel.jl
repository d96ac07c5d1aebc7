@testset "threads give the same numbers" begin
    running, most = Threads.Atomic{Int}(0), Threads.Atomic{Int}(0)
    function counted(x)
        Threads.atomic_max!(most, Threads.atomic_add!(running, 1) + 1)
        sleep(0.001)
        Threads.atomic_sub!(running, 1)
        return log_density(x)
    end
    @test summary(marginals(counted, BOUNDS; parallel = :threads, workers = 1, seed = 1)) == summary(FIT)
    @test get(Marginald.with_workers!(Marginald.Object(), Marginald.Model(Marginald.Density(counted, (), nothing), :threads, nothing)), "workers", 1) == Threads.nthreads()
    @test (most[] > 1) == (Threads.nthreads() > 1)
end

@testset "workers calibrate though one dies, and one that hangs is ended" begin
    @test_throws "addprocs" marginals(log_density, BOUNDS; parallel = :distributed)
    @test_throws "cannot stop a task" marginals(log_density, BOUNDS; timeout = 1)
    doomed, survivor = addprocs(2; exeflags = `--threads=1 --optimize=$(Base.JLOptions().opt_level)`)
    try
        @test_throws "@everywhere" marginals(log_density, BOUNDS; parallel = :distributed)
        dying = x -> Distributed.myid() == doomed ? exit() : x[1] * (1:6)
        @test is_line(calibrate(dying, LINE_PRIORS, ON_LINE; parallel = :distributed, modes = :one, seed = 1))
        @test workers() == [survivor]
        process = Distributed.worker_from_id(survivor).config.process
        deaf = x -> ccall(:sleep, Cuint, (Cuint,), 600)
        @test_throws "no answer within" marginals(deaf, BOUNDS; parallel = [survivor], timeout = 0.1, on_error = :fail)
        wait(process)
        @test process.termsignal == 14  # the alarm, which needs no help from this machine
    finally
        rmprocs(setdiff(workers(), 1))
    end
end
