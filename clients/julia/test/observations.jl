saved_as(content) = (file = tempname() * ".csv"; write(file, content); file)
as_sent(arguments...) = Marginald.from_json(Marginald.to_json(Marginald.as_observations(arguments...)))

@testset "observations in any form give the same series" begin
    cases, sd = [1.5, missing, 1200], [0.1, 0.2, 0.3]
    for form in Any[
        (day = 1:3, cases, cases_sd = sd),
        [(; day, cases = cases[day], sd = sd[day]) for day in 1:3],
        Dict(:cases => (x = 1:3, values = [1.5, NaN, 1200], sd)),
        (series = fill("cases", 3), time = 1:3, value = cases, sd),
        saved_as("\ufeffsep=;\r\nWard 3;;\r\n# by hand\r\nDay;cases;cases SD\r\n(d);(n);(n)\r\n1;1,5;0,1\r\n2;;0,2\r\n3;1.200;0,3\r\n;;\r\n"),
        saved_as("Time (d),cases,sd,note\n1,1.5,0.1,\"dry, 20 \xb0C\"\n2,#N/A,0.2,\n3,\"1,200\",0.3,wet\n"),
        saved_as(transcode(UInt16, "\ufeffday\tcases\tsd\n1\t1.5\t.1\n2\tNaN\t.2\n3\t1.2E3\t.3")),
        saved_as("\"day\" \"cases\" \"sd\"\n\"1\" 1 1.5 0.1\n\"2\" 2 NA 0.2\n\"3\" 3 1200 0.3\n"),
    ]
        @test as_sent(form) == Dict("cases" => Dict("x" => 1:3, "values" => [1.5, "NaN", 1200], "sd" => sd))
    end
    @test as_sent(saved_as("y\n1,5\n\n2,5\n\n")) == as_sent([1.5, missing, 2.5])
    @test as_sent(saved_as("date,lead\n2024-03-01,NA\n2024-03-02,<0.5\n"))["lead"] ==
          Dict("x" => ["2024-03-01", "2024-03-02"], "values" => ["NaN", 0.5], "below_limit" => [false, true])
end

@testset "noise gives fields to all series or to one, and may name a column" begin
    table = (a = [1, 2], b = [3, 4], error = [0.1, 0.2])
    @test as_sent(table, (sd = :sigma, b = (sd = :error,))) ==
          Dict("a" => Dict("values" => 1:2, "sd" => "sigma"), "b" => Dict("values" => 3:4, "sd" => [0.1, 0.2]))
    @test_throws "names a series c" as_sent(table, (c = (sd = 1,),))
end

@testset "a fault in a file is named with its place" begin
    @test_throws r"3x.* in line 3" as_sent(saved_as("t,y\n1,2\n2,3x\n"))
    @test_throws r"Line 3 .* has 3 cells" as_sent(saved_as("t,y\n1,2\n2,3,4\n3,4\n"))
    @test_throws "thousands or decimals" as_sent(saved_as("t;y\n1;1.200\n"))
    foreach(text -> @test_throws("names each column", as_sent(saved_as(text))), ("1,2\n3,4\n", "", "t,y\n"))
    @test_throws "no file absent.csv" as_sent("absent.csv")
end
