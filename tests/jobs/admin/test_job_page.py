def test_a_job_is_listed_and_shows_its_output_and_summary(admin_client, run):
    job = run("echo", {"text": "hello"})

    assert str(job.pk) in admin_client.get("/admin/jobs/job/").text
    page = admin_client.get(f"/admin/jobs/job/{job.pk}/change/").text
    assert "HELLO" in page
    assert "1 step" in page
