use serde_json::{Value, json};

use super::*;

const TABLE: &str = "\
start_ms\tmethod\thost\tobject\trange\tstatus\twire_bytes\tcache_control
100\tGET\thost1\taa\t-\t301\t278\t-
350.5\tGET\thost2\tbb\tbytes=0-\t206\t90000\tpublic, max-age=60
120\tGET\thost1\tcc\t-\t200\t4000\tno-cache=\"set-cookie\"
";

fn entries(bytes: &[u8]) -> Vec<(f64, String, String, u64)> {
    let entries = Recording::parse(bytes).unwrap().entries.into_iter();
    entries.map(|entry| (entry.start_ms, entry.host, entry.object, entry.bytes)).collect()
}

fn skipped(text: &str) -> Vec<(Skip, usize, usize)> {
    let skipped = Recording::parse(text.as_bytes()).unwrap().skipped.into_iter();
    skipped.map(|skipped| (skipped.reason, skipped.entries, skipped.first_line)).collect()
}

#[track_caller]
fn assert_refused(text: &str, phrase: &str) {
    let error = format!("{:#}", Recording::parse(text.as_bytes()).unwrap_err());
    assert!(error.contains(phrase), "{phrase:?} is not in: {error}");
}

#[test]
fn table_is_sorted_and_starts_at_zero() {
    let expected = [
        (0.0, "host1".into(), "aa ".into(), 278),
        (20.0, "host1".into(), "cc ".into(), 4000),
        (250.5, "host2".into(), "bb bytes=0-".into(), 90_000),
    ];
    assert_eq!(entries(TABLE.as_bytes()), expected);
}

#[test]
fn table_reads_the_same_however_it_was_saved() {
    let each_line = |change: fn(Vec<&str>) -> String| -> Vec<u8> {
        TABLE
            .lines()
            .flat_map(|line| (change(line.split('\t').collect()) + "\n").into_bytes())
            .collect()
    };
    let forms: [Vec<u8>; 9] = [
        format!("\u{feff}{}", TABLE.replace('\n', "\r\n")).into(),
        TABLE.replace('\n', "\r").into(),
        format!("\u{feff}{TABLE}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("A page\n\n{TABLE}\t\t\n\n").into(),
        TABLE.replace("wire_bytes", " Wire Bytes").replace("4000", "4000.0").into(),
        TABLE.trim_end().into(),
        each_line(|cells| Vec::from_iter(cells.into_iter().rev()).join("\t")),
        each_line(|cells| cells.join(";")),
        each_line(|cells| {
            format!("\"{}\"", cells.join("\n").replace('"', "\"\"").replace('\n', "\",\""))
        }),
    ];
    for form in forms {
        assert_eq!(entries(&form), entries(TABLE.as_bytes()), "{}", String::from_utf8_lossy(&form));
    }
}

#[test]
fn table_counts_what_it_skips() {
    let more = "\
1\tPOST\ta\ta\t-\t200\t9\t-
1\tGET\ta\ta\t-\t200\t-\t-
1\tPUT\ta\ta\t-\t200\t9\t-
1\tGET\ta\ta\t-\t0\t9\t-
1\tGET\ta\ta\t-\t200\t0\t-
";
    let expected = [
        (Skip::Method, 2, 5),
        (Skip::UnknownSize, 1, 6),
        (Skip::NoResponse, 1, 8),
        (Skip::BrowserCache, 1, 9),
    ];
    assert_eq!(skipped(&format!("{TABLE}{more}")), expected);
}

#[test]
fn bad_table_is_refused_with_its_line() {
    for (from, to, phrase) in [
        ("wire_bytes", "size", "line 1: the header lacks wire_bytes"),
        ("cache_control", "host", "line 1: the header has host 2 times"),
        ("4000", "4.000", "line 4: wire_bytes is \"4.000\""),
        ("4000", "-4", "line 4: wire_bytes is \"-4\""),
        ("4000", "2000000000", "line 4: 2000000000 bytes are over"),
        ("350.5", "NaN", "line 3: start_ms is \"NaN\""),
        ("350.5", "1e12", "line 3: it starts over an hour after line 2"),
        ("host2", "", "line 3: host has no value"),
        ("\t278\t-", "\t27", "line 2: it has 7 cells"),
        ("\taa", "\ta\ta", "line 2: it has 9 cells"),
        ("GET", "POST", "no response to replay\nskipped 3: not a GET"),
        ("aa", "\0", "not text"),
    ] {
        assert_refused(&TABLE.replace(from, to), phrase);
    }
    assert_refused("", "expected HAR, or a table");
}

fn exchange(url: &str, response: Value) -> Value {
    json!({
        "startedDateTime": "2026-01-31T12:00:00.000Z",
        "request": { "method": "GET", "url": url },
        "response": response,
    })
}

/// The first entry is on line 2, and each has one line.
fn har(creator: &str, entries: &[Value]) -> String {
    let entries = Vec::from_iter(entries.iter().map(Value::to_string)).join(",\n");
    format!(
        "{{\"log\": {{\"creator\": {{\"name\": \"{creator}\"}}, \"entries\": [\n{entries}\n]}}}}"
    )
}

#[test]
fn har_gives_hosts_targets_and_times() {
    let response = json!({ "status": 200, "_transferSize": 700, "bodySize": -1 });
    let mut later = exchange("https://me@CDN.example:8443/a|b?c=d#e", response.clone());
    later["startedDateTime"] = "2026-01-31T13:00:01.250+01:00".into();
    later["request"]["headers"] = json!([{ "name": "Range", "value": "bytes=5-" }]);
    let text = har("WebInspector", &[later, exchange("http://www.example?q", response)]);
    let expected = [
        (0.0, "www.example".into(), "?q ".into(), 700),
        (1250.0, "cdn.example:8443".into(), "/a|b?c=d bytes=5-".into(), 700),
    ];
    assert_eq!(entries(text.as_bytes()), expected);
    assert_eq!(entries(format!("\u{feff}{}", text.replace('\n', "\r\n")).as_bytes()), expected);
}

#[test]
fn har_size_is_what_crossed_the_wire() {
    for (creator, status, body, expected) in
        [("Firefox", 200, 900, 900), ("another", 200, 900, 1100), ("Firefox", 304, 0, 200)]
    {
        let response = json!({
            "status": status, "headersSize": 200, "bodySize": body, "content": { "size": 5000 },
        });
        let text = har(creator, &[exchange("https://a/", response)]);
        assert_eq!(entries(text.as_bytes())[0].3, expected, "{text}");
    }
}

#[test]
fn har_counts_what_it_skips() {
    let good = exchange("https://a/", json!({ "status": 200, "_transferSize": 700 }));
    let mut posted = good.clone();
    posted["request"]["method"] = "POST".into();
    let mut cached = good.clone();
    cached["_fromCache"] = "disk".into();
    let entries = [
        good,
        posted,
        cached,
        exchange("https://a/", json!({ "status": 200, "_transferSize": 0 })),
        exchange("https://a/", json!({ "status": 200, "bodySize": 0, "content": { "size": 9 } })),
        exchange("data:image/png;base64,AAAA", json!({ "status": 200 })),
        exchange("wss://a/", json!({ "status": 101 })),
        exchange("https://a/", json!({ "status": 0, "_transferSize": 0 })),
        exchange("https://a/", json!({})),
        exchange("https://a/", json!({ "status": 200, "bodySize": -1 })),
    ];
    let expected = [
        (Skip::Method, 1, 3),
        (Skip::BrowserCache, 3, 4),
        (Skip::Scheme, 2, 7),
        (Skip::NoResponse, 2, 9),
        (Skip::UnknownSize, 1, 11),
    ];
    assert_eq!(skipped(&har("WebInspector", &entries)), expected);
}

#[test]
fn bad_har_is_refused_with_its_line() {
    let response = json!({ "status": 200, "_transferSize": 700 });
    let good = exchange("https://a/", response.clone());
    let mut untimed = good.clone();
    untimed["startedDateTime"] = "noon".into();
    for (second, phrase) in [
        (untimed, "entry 2: line 3: startedDateTime is \"noon\""),
        (
            exchange("https:///a", response.clone()),
            "entry 2: line 3: the URL \"https:///a\" has no",
        ),
        (exchange("/a", response), "entry 2: line 3: the URL \"/a\" has no scheme"),
        (exchange("https://a/", json!({ "status": "OK" })), "entry 2: line 3: invalid type"),
    ] {
        assert_refused(&har("WebInspector", &[good.clone(), second]), phrase);
    }
    assert_refused(har("WebInspector", &[good]).trim_end_matches('}'), "line 3: EOF");
    assert_refused("{\n\"entries\": []}", "line 2: missing field `log`");
}
