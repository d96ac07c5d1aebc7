using Marginald: from_json, progress_line, read_csv, to_json

@testset "JSON carries every digit and character" begin
    numbers = filter(isfinite, reinterpret(Float64, rand(Xoshiro(1), UInt64, 1000)))
    @test from_json(to_json([numbers; 5e-324; -0.0])) == [numbers; 5e-324; -0.0]
    text = "σ² \"\\\n\0 😀"
    @test from_json(to_json(Dict(text => (text, nothing, true, [])))) == Dict(text => [text, nothing, true, []])
    @test from_json(""" {"a" : ["\\ud83d\\ude00\\t\\/", 1e-7 ] } """) == Dict("a" => ["😀\t/", 1e-7])
    @test to_json((a = [1 2; 3 4], b = [-Inf, 1 // 2, 0.5f0], c = :d)) == """{"a":[[1,2],[3,4]],"b":["-Inf",0.5,0.5],"c":"d"}"""
    for broken in ("", "<html>", "[1,", "[1 2]", "{\"a\"}", "\"a")
        @test_throws Union{ArgumentError,EOFError} from_json(broken)
    end
end

@testset "CSV" begin
    @test read_csv("\ufeff,\"a,\"\"b\",'=c\r\n1,-Inf,x\r\n") == ["" => [1], "a,\"b" => [-Inf], "=c" => ["x"]]
    @test_throws "Row 1" read_csv("a,b\n1\n")
end

@testset "the progress line has the bound and the time left, once they are known" begin
    progress = Dict("stage" => "sampling", "evaluations" => 1200, "expected_evaluations" => nothing, "cdf_error" => nothing)
    @test progress_line(Dict("progress" => progress), NaN) == "sampling: 1200 evaluations"
    progress = merge(progress, Dict("expected_evaluations" => 2400, "cdf_error" => 0.031))
    @test progress_line(Dict("progress" => progress), 2) == "[=====     ] 1200 evaluations, CDF error 0.031, about 10 min left"
end
