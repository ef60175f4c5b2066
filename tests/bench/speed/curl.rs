//! Single requests by curl, whose every byte is checked.

use std::fs;

use crate::browser::Protocol;
use crate::rows::{Request, Row};
use crate::servers::Server;
use crate::stage::Stage;
use crate::support::http::Message;

/// Gets `url` from `server`, whatever host it names.
pub fn get(
    stage: &Stage,
    server: &Server,
    protocol: Protocol,
    url: &str,
    flags: &[String],
) -> Message {
    let body = stage.file("body");
    // curl leaves the file alone when there is no body.
    fs::write(&body, "").unwrap();
    let line = format!(
        "-q -sS --max-time 30 -D - -o {} --cacert {} --connect-to ::{} {} {url}",
        body.display(),
        stage.file("ca.pem").display(),
        server.address(protocol),
        if protocol == Protocol::Http2 { "--http2" } else { "--http1.1" },
    );
    let args: Vec<String> = line.split(' ').map(String::from).chain(flags.to_vec()).collect();
    let head = stage.run(server.setup.host, "curl", &args);
    let mut lines = head.lines();
    Message {
        first_line: lines.next().unwrap().replace("HTTP/2 ", "HTTP/2.0 "),
        fields: lines
            .filter_map(|line| line.split_once(':'))
            .map(|(name, value)| (name.to_lowercase(), value.trim().into()))
            .collect(),
        body: fs::read(body).unwrap(),
        trailers: Vec::new(),
    }
}

/// Has `server` store the row's object, if it may. Returns the fields of the row's requests.
pub fn prime(stage: &Stage, server: &Server, row: &Row) -> Vec<String> {
    let whole = Row { request: Request::Whole, ..*row };
    let response = check(stage, server, &whole, &row.protocol.fields());
    let name = server.kind.name();
    assert!(response.field("vary").eq_ignore_ascii_case("accept-encoding"), "{name} lost Vary");
    assert_ne!(response.field("etag"), "", "{name} lost the entity tag");
    row.fields(&response.field("etag"))
}

/// Sends one of the row's requests, and checks the protocol, the status and the body.
pub fn check(stage: &Stage, server: &Server, row: &Row, fields: &[String]) -> Message {
    let flags: Vec<String> = fields.iter().flat_map(|field| ["-H".into(), field.clone()]).collect();
    let response = get(stage, server, row.protocol, &row.protocol.url(row.path), &flags);
    server.log.expect(1);
    let what = format!("{}, {}: {}", server.kind.name(), row.label, response.first_line);
    assert_eq!(
        response.first_line.starts_with("HTTP/2"),
        row.protocol == Protocol::Http2,
        "{what}"
    );
    assert_eq!(response.status(), row.status(), "{what}");
    assert!(response.body == row.body(), "{what}: wrong body of {} bytes", response.body.len());
    response
}
