mod damage;
mod producers;
mod ranges;

use std::io::Write;

use offramp_policy::ObjectId;

use super::logs::WINDOW;
use super::*;
use crate::topology::Topology;

/// Time in seconds, border, URL and size.
type Seen = (i64, u16, String, u64);

fn read_all(
    files: &[(&str, &[u8])],
    options: &Options,
) -> Result<(Vec<Seen>, Vec<Skipped>, Vec<String>), TraceError> {
    let (folder, topology) = (tempfile::tempdir().unwrap(), Topology::built_in().unwrap());
    let write = |(index, (prefix, bytes)): (usize, &(&str, &[u8]))| {
        let file = folder.path().join(index.to_string());
        std::fs::write(&file, bytes).unwrap();
        format!("{prefix}{}", file.display()).into()
    };
    let mut logs = Logs::open(
        &files.iter().enumerate().map(write).collect::<Vec<_>>(),
        &topology,
        options,
        Keys::default(),
    )?;
    let requests = logs.collect(usize::MAX)?;
    let seen = requests.iter().map(|Access { request, .. }| {
        (request.time / SECOND, request.border, logs.url(request.object), request.bytes)
    });
    Ok((seen.collect(), logs.skipped(), logs.notices()))
}

struct Read {
    accesses: Vec<Access>,
    urls: Vec<String>,
    /// Each reason's lines and bytes.
    skipped: Vec<(Skip, u64, u64)>,
    notices: String,
}

/// A short log, with its 206s.
fn with_ranges(log: &str) -> Read {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, log).unwrap();
    let (topology, options) = (Topology::built_in().unwrap(), Options::default());
    let mut logs = Logs::open(&[file.path().into()], &topology, &options, Keys::default()).unwrap();
    let accesses = logs.next_accesses().unwrap_or_else(|error| panic!("{log:.999}\n{error}"));
    let sizes = |skipped: &Skipped| (skipped.reason, skipped.lines, skipped.bytes);
    Read {
        urls: accesses.iter().map(|access| logs.url(access.request.object)).collect(),
        accesses,
        skipped: logs.skipped().iter().map(sizes).collect(),
        notices: logs.notices().join("\n"),
    }
}

fn read(log: impl AsRef<[u8]>) -> Vec<Seen> {
    let (seen, skipped, _) = read_all(&[("", log.as_ref())], &Options::default()).unwrap();
    assert_eq!(skipped, []);
    seen
}

fn error(log: impl AsRef<[u8]>) -> String {
    read_all(&[("", log.as_ref())], &Options::default()).unwrap_err().to_string()
}

#[test]
fn every_form_gives_the_same_request() {
    let combined =
        "c1 - - [01/Aug/1995:02:00:00 -0400] \"GET /é b HTTP/1.0\" 200 1700 \"-\" \"unclosed\n";
    let tsv = "host\tlogname\ttime\tmethod\turl\tresponse\tbytes\treferer\nc1\t-\t807256800\tGET\t/é b\t200\t1700\n";
    let csv = "\u{feff}Export\r\n\r\nTime;Client IP;URL;Size\r\n1995-08-01T06:00:00Z;C1;\"/é b\";1.700\r\n;;;\r\n";
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(combined.as_bytes()).unwrap();
    let logs: [Vec<u8>; 14] = [
        combined.into(),
        combined.replace("- -", "- Jo Doe").into(),
        tsv.into(),
        tsv.replace('\n', "\r").into(),
        csv.into(),
        csv.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        tsv.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        tsv.chars().map(|letter| letter as u8).collect(),
        gzip.finish().unwrap(),
        zstd::encode_all(tsv.as_bytes(), 1).unwrap(),
        "807256800.000     12 c1 TCP_MISS/200 1700 GET /é b - HIER_DIRECT/10.0.0.1 text/html\n".into(),
        r#"{"ts":807256800,"request":{"remote_ip":"c1","method":"GET","uri":"/\u00e9 b"},"size":1700,"status":200}"#.into(),
        r#"{"time_local":"01/Aug/1995:06:00:00 +0000","remote_addr":"c1","request":"GET /é b HTTP/1.1","body_bytes_sent":"1700"}"#.into(),
        "date,time,c-ip,path,bytes,status\n1995-08-01,06:00:00,c1,/é b,\"1,700.00\",200.0\n".into(),
    ];
    let border = (ObjectId::of(b"c1").0 % 4) as u16;
    for log in logs {
        assert_eq!(
            read(&log),
            [(807_256_800, border, "/é b".into(), 1700)],
            "{}",
            String::from_utf8_lossy(&log)
        );
    }
}

#[test]
fn site_is_part_of_the_object_and_a_handoff_counts_once() {
    let line = "c1 - - [01/Jan/1970:00:00:00 +0000] \"GET /a HTTP/1.1\" 200 5 \"-\" \"-\"";
    let own = |decision: &str| {
        format!(
            "{line} decision={decision} served_by=dc reason=- host=\"w.example\" seconds=0.001\n"
        )
    };
    let log = format!("W.example:80 {line}\n{}{}", own("handoff"), own("for_entry"));
    let (seen, skipped, _) = read_all(&[("", log.as_bytes())], &Options::default()).unwrap();
    assert_eq!(seen.iter().map(|seen| &*seen.2).collect::<Vec<_>>(), ["http://w.example/a"; 2]);
    assert_eq!((skipped.len(), skipped[0].reason), (1, Skip::ForEntry));
}

#[test]
fn line_of_a_target_that_has_lost_its_entry_counts() {
    let line = r#"{"time":1,"url":"/","bytes":9,"decision":"for_entry","entry":"east"}"#;
    assert_eq!(read_all(&[("", line.as_bytes())], &Options::default()).unwrap().0.len(), 1);
}

#[test]
fn own_json_log_is_read_whether_or_not_the_topology_has_its_node() {
    let border_of = |entry: &str| {
        let line =
            format!(r#"{{"time":1,"client":"c1","url":"/","bytes":9,"decision":"hit"{entry}}}"#);
        read_all(&[("", line.as_bytes())], &Options::default()).unwrap().0[0].1
    };
    assert_ne!(border_of(r#","entry":"east""#), border_of(r#","entry":"west""#));
    assert_eq!(border_of(r#","entry":"edge-7""#), border_of(""));
}

#[test]
fn lines_are_sorted_and_skips_are_counted() {
    let log = "b [30:00:00:01] \"GET /2 HTTP/1.0\" 200 -\na [29:23:59:59] \"GET /1\" 200 5\na [29:23:59:59] \"POST /1 HTTP/1.0\" 200 5\n\
               a [29:23:59:59] \"GET /1 HTTP/1.0\" 304 0\na [29:23:59:59] \"GET /1 HTTP/1.0\" 404 -\nrubbish\n\
               a [soon] \"GET /1\" 200 5\na [29:23:59:59] \"GET /1\" 200 1.5\n";
    let (seen, skipped, _) = read_all(&[("", log.as_bytes())], &Options::default()).unwrap();
    assert_eq!(
        seen.iter().map(|seen| (&*seen.2, seen.3)).collect::<Vec<_>>(),
        [("/1", 5), ("/2", 0)]
    );
    let counts: Vec<_> =
        skipped.iter().map(|skipped| (skipped.reason, skipped.lines, skipped.first_line)).collect();
    assert_eq!(
        counts,
        [
            (Skip::Method, 1, 3),
            (Skip::Status, 2, 4),
            (Skip::Malformed, 1, 6),
            (Skip::Time, 1, 7),
            (Skip::Size, 1, 8)
        ]
    );
    assert_eq!(skipped[2].example, "rubbish");
}

#[test]
fn logs_of_several_borders_merge_by_time() {
    let options = Options { columns: vec!["bytes=Größe".parse().unwrap()], ..Options::default() };
    let west = "time,url,größe\n1,/a,1\n3,/a,3\n".as_bytes();
    let mixed = "time,entry,url,größe\n2,NORTH,/a,2\n4,east,/a,4\n".as_bytes();
    let (seen, ..) = read_all(&[("west=", west), ("", mixed), ("", b"")], &options).unwrap();
    assert_eq!(
        seen.iter().map(|seen| (seen.1, seen.3)).collect::<Vec<_>>(),
        [(1, 1), (2, 2), (1, 3), (0, 4)]
    );
}

#[test]
fn line_too_far_out_of_order_is_replayed_and_reported() {
    let rows: String =
        (10..10 + 2 * WINDOW).chain([1]).map(|time| format!("{time},c,/a,1\n")).collect();
    let (seen, _, notices) =
        read_all(&[("", format!("time,client,url,bytes\n{rows}").as_bytes())], &Options::default())
            .unwrap();
    assert!(
        seen.len() == 2 * WINDOW + 1
            && seen.is_sorted()
            && notices.concat().contains("1 line: too far out of order"),
        "{notices:?}"
    );
}

#[test]
fn doubt_gets_a_message_that_names_the_cause() {
    let gzip = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3, 0x4b];
    let cases: [(&[u8], &str); 10] = [
        (b"hello\nworld\n", "no log that can be read"),
        (b"time,client,url,bytes\n", "no readable GET"),
        (b"time,client,url,weight\n1,a,/,5\n", "--column bytes=NAME"),
        (b"time,entry,url,bytes\n1,mars,/,5\n", "line 2: the entry \"mars\" is not a border"),
        (b"time,client,url,bytes\n01/02/2024 10:00,a,/,5\n", "--time-format dmy"),
        (b"time;client;url;bytes\n1;a;/;5.000\n", "may be 5 or 5000"),
        (b"time,client,url,bytes\n1,a,/x,7,5\n", "not a log line"),
        (b"time,client,url,bytes\n1,a,/x,\n", "unreadable size"),
        (b"PK\x03\x04", "workbook"),
        (&gzip, "/0: "),
    ];
    cases
        .into_iter()
        .for_each(|(log, expected)| assert!(error(log).contains(expected), "{}", error(log)));
}
