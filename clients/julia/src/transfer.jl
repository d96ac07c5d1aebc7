# Move a job to another service, as one file.

"Write a job, with its evaluations and result, to one file, and return the file's path."
function export_job(job, file; url = nothing, api_key = nothing)
    # A transfer that fails must not replace an earlier export.
    mktemp(dirname(abspath(file))) do partial, output
        transfer(service_of(job, url, api_key), "GET", job_path(job_id(job), "/export"); output)
        close(output)
        mv(partial, file; force = isfile(file))
    end
    return file
end

"Give a service the job in a file from `export_job`, and return its id there."
function import_job(file; url = nothing, api_key = nothing)
    isfile(file) || throw(ArgumentError("There is no file $file."))
    output = IOBuffer()
    transfer(Service(url, api_key), "POST", "/v1/jobs/import"; input = file, output)
    return from_json(String(take!(output)))["id"]
end

# It has no time limit, since a job may be large.
function transfer(service::Service, method, path; input = nothing, output)
    service.is_local && (service.url = local_url(afresh = true))
    headers = headers_of(service, "application/gzip")
    response = Downloads.request(service.url * path; method, input, output, headers, throw = false, downloader = downloader())
    response isa Downloads.RequestError && throw(problem_of(service, Reply(0, response.message)))
    response.status in 200:299 || throw(problem_of(service, Reply(response.status, read(seekstart(output), String))))
end
