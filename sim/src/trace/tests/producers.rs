//! The default layouts of servers, proxies and CDNs.

use super::*;

const CLIENT: &str = "198.51.100.7";
/// 2026-05-06T07:08:09Z
const TIME: i64 = 1_778_051_289;
const COMBINED: &str = r#"WHO - - [06/May/2026:07:08:09 +0000] "GET /v/a.mp4?k=1 HTTP/1.1" CODE 700 "-" "agent/1 (x y)""#;

/// Each has `WHO` for its client and `CODE` for its status. With its site, and whether it has the range 300-999.
const LOGS: [(&str, &str, bool); 19] = [
    (COMBINED, "", false),
    // Offramp's own.
    (
        r#"WHO - - [06/May/2026:07:08:09 +0000] "GET /v/a.mp4?k=1 HTTP/2.0" CODE 700 "-" "-" decision=hit served_by=east reason=- host="tv.example" seconds=0.002 range="bytes 300-999/5000""#,
        "http://tv.example",
        true,
    ),
    (
        r#"{"time":"2026-05-06T07:08:09.000Z","client":"WHO","host":"tv.example","method":"GET","url":"/v/a.mp4?k=1","status":CODE,"bytes":700,"decision":"hit","range":"bytes 300-999/5000"}"#,
        "http://tv.example",
        true,
    ),
    // CloudFront.
    (
        "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs-uri-query x-host-header cs-bytes sc-range-start sc-range-end\n\
         2026-05-06\t07:08:09\tOSL50\t700\tWHO\tGET\td1.cloudfront.net\t/v/a.mp4\tCODE\tk=1\ttv.example\t91\t300\t999",
        "http://tv.example",
        true,
    ),
    // IIS.
    (
        "#Software: IIS\n#Fields: date time s-ip cs-method cs-uri-stem cs-uri-query c-ip cs-host sc-status sc-substatus sc-bytes cs-bytes cs(Range)\n\
         2026-05-06 07:08:09 10.1.1.1 GET /v/a.mp4 k=1 WHO tv.example CODE 0 700 91 bytes=300-999",
        "http://tv.example",
        true,
    ),
    // AWS's application and classic load balancers.
    (
        r#"h2 2026-05-06T07:08:09.250000Z app/edge/77 WHO:50123 10.1.1.1:80 0.001 0.020 0.000 CODE 500 91 700 "GET https://TV.example:443/v/a.mp4?k=1 HTTP/2.0" "agent/1 (x y)" - - arn "Root=1""#,
        "https://tv.example",
        false,
    ),
    (
        r#"2026-05-06T07:08:09.250000Z edge WHO:50123 10.1.1.1:80 0.001 0.020 0.000 CODE 500 91 700 "GET http://tv.example:80/v/a.mp4?k=1 HTTP/1.1" "agent/1" - -"#,
        "http://tv.example",
        false,
    ),
    // Cloudflare.
    (
        r#"{"ClientIP":"WHO","ClientRequestHost":"tv.example","ClientRequestMethod":"GET","ClientRequestURI":"/v/a.mp4?k=1","EdgeEndTimestamp":1778051299000000000,"EdgeResponseBytes":950,"EdgeResponseBodyBytes":700,"EdgeResponseStatus":CODE,"EdgeStartTimestamp":1778051289000000000}"#,
        "http://tv.example",
        false,
    ),
    // Fastly.
    (
        r#"{"timestamp":"2026-05-06T07:08:09+0000","client_ip":"WHO","host":"tv.example","url":"/v/a.mp4?k=1","request_method":"GET","response_state":"MISS","response_status":CODE,"response_body_size":700}"#,
        "http://tv.example",
        false,
    ),
    // Google Cloud.
    (
        r#"{"httpRequest":{"requestMethod":"GET","requestUrl":"https://tv.example/v/a.mp4?k=1","requestSize":"91","status":CODE,"responseSize":"700","remoteIp":"WHO","serverIp":"10.1.1.1"},"resource":{"type":"http_load_balancer"},"timestamp":"2026-05-06T07:08:09.5Z"}"#,
        "https://tv.example",
        false,
    ),
    // Akamai.
    (
        r#"{"reqTimeSec":"1778051289.120","bytes":"700","totalBytes":"990","cliIP":"WHO","statusCode":"CODE","reqHost":"tv.example","reqMethod":"GET","reqPath":"v/a.mp4","queryStr":"k=1","range":"300-999"}"#,
        "http://tv.example",
        true,
    ),
    (
        "1 77 88 ab12 1778051289.120 700 WHO CODE HTTP/2 tv.example GET /v/a.mp4 443 700 video/mp4 agent%2F1 0 TLSv1.3 5000 - 290 990 k=1 - en - 300-999 - -",
        "http://tv.example",
        true,
    ),
    // Envoy, and Istio's.
    (
        r#"[2026-05-06T07:08:09.001Z] "GET /v/a.mp4?k=1 HTTP/2" CODE DC 91 700 35 - "WHO, 10.2.2.2" "an "odd" agent" "id" "tv.example" "10.1.1.1:80""#,
        "http://tv.example",
        false,
    ),
    (
        r#"[2026-05-06T07:08:09.001Z] "GET /v/a.mp4?k=1 HTTP/2" CODE - via_upstream - "-" 91 700 35 30 "-" "agent/1" "id" "tv.example" "10.1.1.1:80" outbound|80||tv 10.3.3.3:4000 10.3.3.3:443 WHO:50123 - default"#,
        "http://tv.example",
        false,
    ),
    (
        r#"{"start_time":"2026-05-06T07:08:09.001Z","method":"GET","path":"/v/a.mp4?k=1","response_code":CODE,"bytes_received":91,"bytes_sent":700,"x_forwarded_for":null,"authority":"tv.example","downstream_remote_address":"[::ffff:WHO]:50123"}"#,
        "http://tv.example",
        false,
    ),
    // HAProxy.
    (
        r#"WHO:50123 [06/May/2026:07:08:09.321] web~ films/one 0/0/1/9/12 CODE 700 - - ---- 4/4/1/1/0 0/0 {bytes 300-999/5000} "GET /v/a.mp4?k=1 HTTP/1.1""#,
        "",
        true,
    ),
    // Traefik.
    (
        r#"{"ClientAddr":"WHO:50123","DownstreamContentSize":700,"DownstreamStatus":CODE,"OriginContentSize":5,"OriginStatus":500,"RequestHost":"tv.example","RequestMethod":"GET","RequestPath":"/v/a.mp4?k=1","StartUTC":"2026-05-06T07:08:09.1Z","msg":"","request_Range":"bytes=300-999"}"#,
        "http://tv.example",
        true,
    ),
    // Caddy, as JSON and for a console.
    (
        r#"{"ts":1778051289.25,"msg":"handled request","request":{"remote_ip":"10.2.2.2","client_ip":"WHO","method":"GET","host":"tv.example","uri":"/v/a.mp4?k=1","headers":{"Range":["bytes=-700"]}},"bytes_read":0,"size":700,"status":CODE,"resp_headers":{"Content-Range":["bytes 300-999/1000"]}}"#,
        "http://tv.example",
        true,
    ),
    (
        "2026/05/06 07:08:09.250\tINFO\thttp.log.access\thandled request\t{\"request\": {\"remote_ip\": \"WHO\", \"method\": \"GET\", \"host\": \"tv.example\", \"uri\": \"/v/a.mp4?k=1\"}, \"size\": 700, \"status\": CODE}",
        "http://tv.example",
        false,
    ),
];

const PREFIXES: [&str; 9] = [
    "",
    "2031-01-02T03:04:05.678901234Z stdout F ",
    "2031-01-02T03:04:05.678901234Z ",
    "Jan  2 03:04:05 edge1 proxy[41]: ",
    "<134>Jan 12 03:04:05 proxy[41]: ",
    "2031-01-02T03:04:05+01:00 edge1 proxy: ",
    "<134>1 2031-01-02T03:04:05Z edge1 proxy 41 - [meta seq=\"1\"] ",
    "proxy-1  | ",
    "[pod/proxy-5d/main] ",
];

#[test]
fn each_producer_gives_the_same_requests_behind_any_prefix() {
    let prefixed = PREFIXES.map(|prefix| {
        Box::new(move |line: &str| format!("{prefix}{line}\n")) as Box<dyn Fn(&str) -> String>
    });
    let docker = |line: &str| {
        format!(
            "{}\n",
            serde_json::json!({"log": format!("{line}\n"), "time": "2031-01-02T03:04:05Z"})
        )
    };
    for wrap in prefixed.iter().map(|wrap| &**wrap).chain([&docker as &dyn Fn(&str) -> String]) {
        for (layout, site, has_range) in LOGS {
            let lines = ["200", "206", "404"]
                .map(|code| layout.replace("WHO", CLIENT).replace("CODE", code));
            let log: String = lines.iter().flat_map(|lines| lines.lines()).map(wrap).collect();
            let read = with_ranges(&log);
            let seen = Vec::from_iter(read.accesses.iter().zip(&read.urls).map(|(access, url)| {
                let Request { time, client, bytes, .. } = access.request;
                (time / SECOND, client, url.clone(), bytes, access.is_range, access.offset)
            }));
            let request = |is_range: bool, offset: u64| {
                (
                    TIME,
                    ObjectId::of(CLIENT.as_bytes()).0,
                    format!("{site}/v/a.mp4?k=1"),
                    700,
                    is_range,
                    offset,
                )
            };
            assert_eq!(
                seen,
                [request(false, 0), request(true, if has_range { 300 } else { 0 })],
                "{log}"
            );
            assert_eq!(read.skipped, [(Skip::Status, 1, 700)], "{log}");
            assert_eq!(read.notices.contains("has no offset"), !has_range, "{log}");
            assert!(!read.notices.contains("line"), "{log}{}", read.notices);
        }
    }
}

#[test]
fn client_is_an_address_without_its_port() {
    let client = |log: String| with_ranges(&log).accesses[0].request.client;
    let table = |written: &str| client(format!("time;client;url;bytes\n1;{written};/;1\n"));
    for (address, spellings) in [
        ("192.0.2.9", ["192.0.2.9:80", "::ffff:192.0.2.9", "192.0.2.9, 10.0.0.1"]),
        ("2001:db8::9", ["[2001:db8::9]:80", "[2001:db8::9]", "2001:DB8::9"]),
    ] {
        assert_eq!(spellings.map(table), [ObjectId::of(address.as_bytes()).0; 3]);
        let haproxy = format!(
            r#"{address}:443 [06/May/2026:07:08:09.321] a b/c 0/0/0/0/0 200 1 - - "GET / HTTP/1.1""#
        );
        assert_eq!(client(haproxy), table(address));
    }
}

#[test]
fn what_is_assumed_of_a_line_gets_a_note() {
    let combined = COMBINED.replace("WHO", CLIENT).replace("CODE", "200");
    let cases = [
        (
            r#"{"ts":1,"ip":"a","method":"GET","url":"/","bytes":1,"outcome":404}"#.into(),
            "1 line: no status was found",
        ),
        (
            "time,ip,url,bytes,status\n1,a,/,1,200\n2,a,/,1,200".into(),
            "2 lines: no method was found",
        ),
        (r#"{"ts":1,"authority":"tv.example","url":"/","bytes":1}"#.into(), "no client was found"),
        (format!("INFO web access {combined}"), "text before the client was passed over"),
        (
            format!("time,host,url,bytes\n{}", "1,tv.example,/,1\n".repeat(100)),
            "all requests have one client",
        ),
        ("1778051289 700 a 200 HTTPS tv.example GET /a 443".into(), "no query or range was read"),
    ];
    for (log, expected) in cases {
        let notices = with_ranges(&log).notices;
        assert!(notices.contains(expected), "{log}: {notices}");
    }
    let read = with_ranges(&format!("INFO web access {combined}"));
    assert_eq!(
        (read.accesses[0].request.client, &*read.urls[0]),
        (ObjectId::of(CLIENT.as_bytes()).0, "/v/a.mp4?k=1")
    );
}
