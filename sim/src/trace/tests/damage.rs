//! Bad lines, and logs whose form changes.

use super::*;

fn sizes(read: &Read) -> Vec<u64> {
    read.accesses.iter().map(|access| access.request.bytes).collect()
}

#[test]
fn one_bad_line_costs_only_itself_wherever_it_is() {
    let json = |size: u64| {
        format!(r#"{{"time":{size},"client":"a","url":"/","status":200,"bytes":{size}}}"#)
    };
    let common = |size: u64| {
        format!(r#"a - - [01/Jan/2026:00:00:0{size} +0000] "GET / HTTP/1.1" 200 {size}"#)
    };
    let long = "x".repeat(17 << 20);
    let bad_lines = [
        r#"{"time": 1, "client": "a", "url": "/", "status": NaN, "bytes": 9}"#,
        r#"{"time":1,"client":"a","url":"/","by"#,
        r#"{"level":"info","msg":"starting","time":1}"#,
        r#"{"time":"01/02/2026 10:00","client":"a","url":"/","bytes":9}"#,
        r#"{"time":1,"entry":"mars","url":"/","bytes":9}"#,
        &(json(9) + &json(9)),
        "\u{1}\u{fffd} [notice] worker 7 started",
        "{",
        "[]",
        &long,
    ];
    for (bad, place) in bad_lines.into_iter().flat_map(|bad| [(bad, 0), (bad, 1), (bad, 2)]) {
        for mut lines in [vec![json(1), json(2)], vec![common(1), common(2)]] {
            lines.insert(place, bad.into());
            let read = with_ranges(&lines.join("\n"));
            let skipped: Vec<u64> = read.skipped.iter().map(|(_, lines, _)| *lines).collect();
            assert_eq!((sizes(&read), skipped), (vec![1, 2], vec![1]), "{bad:.80} at {place}");
        }
    }
}

#[test]
fn each_header_holds_until_the_next() {
    let w3c = "#Fields: time c-ip cs-uri sc-bytes time-taken\n1 a / 1 50\n\
               #Fields: time c-ip cs-uri time-taken sc-bytes\n2 a / 50 2\n\
               #Fields: time c-ip cs-uri time-taken s-port\n3 a / 50 80\n";
    let read = with_ranges(w3c);
    assert_eq!((sizes(&read), read.skipped), (vec![1, 2], vec![(Skip::Malformed, 2, 0)]));
    let read = with_ranges(
        "time,ip,method,url,bytes,ms\n1,a,GET,/,1,50\ntime,ip,method,url,ms,bytes\n2,a,GET,/,50,2\n",
    );
    assert_eq!((sizes(&read), read.skipped), (vec![1, 2], vec![]));
}

#[test]
fn json_may_be_an_array_or_spread_over_lines() {
    let records = [1, 2, 3].map(|size| {
        serde_json::json!({"time": size, "client": "a", "url": "/\"}{\\", "bytes": size, "tags": [{"a": {}}, {}]})
    });
    let pretty = format!("{:#}", serde_json::json!(records));
    let stream = records.each_ref().map(|record| format!("{record:#}")).join("\n");
    for log in [serde_json::json!(records).to_string(), format!("// An export\n{pretty}"), stream] {
        let read = with_ranges(&log);
        assert_eq!((sizes(&read), read.skipped), (vec![1, 2, 3], vec![]), "{log}");
    }
    for damaged in [pretty.replacen("\"client\"", "\"client", 1), pretty.replacen("\n  },", ",", 1)]
    {
        let (seen, skipped, _) =
            read_all(&[("", damaged.as_bytes())], &Options::default()).unwrap();
        assert_eq!((seen.len(), skipped[0].lines, skipped[0].first_line), (2, 1, 2), "{damaged}");
    }
}

#[test]
fn several_names_for_a_column_are_joined_in_their_order() {
    let read = |log: &str, columns: [&str; 2]| {
        let columns = columns.map(|column| column.parse().unwrap()).into();
        read_all(&[("", log.as_bytes())], &Options { columns, ..Options::default() })
            .map(|(seen, ..)| seen)
    };
    let table = "time,client,tag,name,bytes\n1,a,3,fig,5\n";
    for log in [table, r#"{"time":1,"client":"a","tag":3,"name":"fig","bytes":5}"#] {
        assert_eq!(read(log, ["url=name", "url=tag"]).unwrap()[0].2, "fig/3");
        assert!(
            read(log, ["url=name", "url=tags"])
                .unwrap_err()
                .to_string()
                .contains("no column \"tags\"")
        );
    }
    assert!(
        read(table, ["bytes=tag", "bytes=bytes"])
            .unwrap_err()
            .to_string()
            .contains("can be joined")
    );
}

#[test]
fn many_logs_merge_by_time() {
    let log = |file: u64| {
        format!("time,client,url,bytes\n{0},a,/,{0}\n{1},a,/,{1}\n", 100 - file, 200 + file)
    };
    let logs = Vec::from_iter((0..100).map(log));
    let files = Vec::from_iter(logs.iter().map(|log| ("", log.as_bytes())));
    let (seen, _, notices) = read_all(&files, &Options::default()).unwrap();
    assert_eq!(
        Vec::from_iter(seen.iter().map(|seen| seen.3)),
        Vec::from_iter((1..=100).chain(200..300))
    );
    assert!(notices[0].contains("/0 and 99 more, 200 lines: no method"), "{notices:?}");
}
