//! What `offramp sim` and `tune` make of a log's queries, ranges and skipped lines, and of many logs.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::simulating::run;
use crate::support::{BINARY, succeeded};

/// The JSON of `sim` for rows of `time,entry,url,status,bytes`.
fn sim(rows: &str, flags: &str) -> Value {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("log"), format!("time,entry,url,status,bytes\n{rows}")).unwrap();
    serde_json::from_str(&succeeded(run(
        &folder,
        format!("sim --trace @/log --json {flags}").trim(),
    )))
    .unwrap()
}

#[test]
fn queries_are_keyed_as_a_site_would_key_them() {
    let rows = "1,east,/a?x=1&y=2&sig_a=1,200,9\n2,east,/a?y=2&x=1&sig_b=2,200,9\n3,east,/a?x=1&y=2&sig_c=3,200,9\n";
    let cases = [
        ("", 3, 0, "taken as unstorable"),
        ("--ignore-params sig_*", 2, 0, "taken as unstorable"),
        ("--query keep", 3, 0, "100.0% of the bytes are the first request"),
        ("--query keep --ignore-params sig_*", 2, 1, "66.7% of the bytes are the first request"),
        ("--query sort --ignore-params sig_*", 1, 2, "\"/a?x=1&y=2\""),
        ("--query ignore", 1, 2, "no method"),
        ("--ignore-params x,y,sig_*", 1, 2, "no method"),
    ];
    for (flags, objects, hits, first_notice) in cases {
        let shown = sim(rows, flags);
        assert_eq!([&shown["objects"], &shown["baseline"]["hits"]], [objects, hits], "{flags}");
        assert!(
            shown["notices"][0].as_str().unwrap().contains(first_notice),
            "{flags}: {}",
            shown["notices"]
        );
    }
}

#[test]
fn film_that_is_read_in_ranges_crosses_the_backbone_once() {
    let folder = tempfile::tempdir().unwrap();
    let line = |second: u32| {
        format!(
            "viewer{} - - [01/Jan/2026:00:00:{second:02} +0000] \"GET /film HTTP/1.1\" 206 700000\n",
            second / 10
        )
    };
    fs::write(folder.path().join("log"), (0..30).map(line).collect::<String>()).unwrap();
    let output = run(&folder, "sim --trace east=@/log --request-bytes 0 --json");
    assert!(
        String::from_utf8_lossy(&output.stderr)
            .contains("assumed that each client reads an object in order")
    );
    let shown: Value = serde_json::from_str(&succeeded(output)).unwrap();
    assert_eq!([&shown["requests"], &shown["baseline_byte_hops"]], [30, 3 * 7_000_000]);
}

#[test]
fn tune_says_first_that_much_is_left_out() {
    let folder = tempfile::tempdir().unwrap();
    let first_line = |skipped: &str| {
        fs::write(
            folder.path().join("log"),
            format!("time,entry,url,status,bytes\n1,east,/a,200,1000\n{skipped}"),
        )
        .unwrap();
        succeeded(run(&folder, "tune --trace @/log")).lines().next().unwrap().to_owned()
    };
    assert!(
        first_line("2,east,/b,403,3000")
            .starts_with("Warning: 75.0% of the traffic (3.0 kB of 4.0 kB) was skipped")
    );
    assert!(
        first_line("2,east,/b,200,much").starts_with("Warning: 50.0% of the lines were skipped")
    );
    assert!(first_line("2,east,/b,404,30").ends_with("1 lines skipped, with 30 B."));
    let shown = sim("1,east,/a,200,1000\n2,east,/b,404,30\n3,east,/b,500,12\n", "");
    assert_eq!([&shown["skipped_bytes"], &shown["skipped_by_reason"][0]["bytes"]], [42, 42]);
}

#[test]
fn more_logs_are_read_than_may_be_open() {
    let folder = tempfile::tempdir().unwrap();
    // Each is too long to be read at once, and all cover the same time.
    let rows: String = (0..9000).map(|time| format!("{time},c,/,1\n")).collect();
    for file in 0..80 {
        fs::write(
            folder.path().join(format!("{file}.log")),
            format!("time,client,url,bytes\n{rows}"),
        )
        .unwrap();
    }
    let mut shell = Command::new("sh");
    shell
        .args(["-c", "ulimit -Sn 64 && exec \"$0\" sim --trace *.log", BINARY])
        .current_dir(&folder);
    assert!(succeeded(shell.output().unwrap()).starts_with("720000 requests"));
}
