//! Hits with 100 routes and ten rules on fields, beside hits with none, and nginx with the same rules.

use crate::browser::HOST;
use crate::figures::heading;
use crate::rows::ROWS;
use crate::servers::{Kind, Server, Setup};
use crate::stage::Stage;
use crate::support::lab::options;
use crate::{curl, turns};

const ROUTES: usize = 100;
const ADDED: [(&str, &str); 6] = [
    ("Strict-Transport-Security", "max-age=31536000; includeSubDomains"),
    ("X-Content-Type-Options", "nosniff"),
    ("X-Frame-Options", "DENY"),
    ("Referrer-Policy", "same-origin"),
    ("Content-Security-Policy", "default-src 'self'"),
    ("Access-Control-Allow-Origin", "*"),
];
/// The origin sends the first.
const REMOVED: [&str; 2] = ["Last-Modified", "X-Powered-By"];

pub fn run() {
    let rows = [ROWS[0], ROWS[3], ROWS[4]];
    let mut stage = Stage::new(&options(&[]), [ROWS[0].path.into(), ROWS[4].path.into()], "1");
    let offramp = for_offramp(&stage);
    let servers = [
        stage.start(Kind::Offramp, Setup::LOOPBACK),
        stage.start_with(
            Kind::Offramp,
            Setup { site: "other.example", ..Setup::LOOPBACK },
            &offramp,
        ),
        stage.start_with(Kind::Nginx, Setup::LOOPBACK, &for_nginx()),
    ];
    for (server, has_rules) in servers.iter().zip([false, true, true]) {
        let response =
            curl::get(&stage, server, rows[0].protocol, &rows[0].protocol.url(rows[0].path), &[]);
        let shows = [
            response.field("x-client") == "127.0.0.1",
            response.field("x-frame-options") == "DENY",
            response.field("last-modified").is_empty(),
        ];
        assert_eq!(shows, [has_rules; 3], "{}", server.kind.name());
    }
    heading(
        "100 routes and ten rules on fields: CPU us for each request",
        "case | Offramp with none | with them | ratio | nginx with them | over Offramp",
    );
    for row in &rows {
        let costs = turns::measure(&stage, row, &Vec::from_iter(&servers));
        let [bare, routed, nginx] = [0, 1, 2].map(|index| &costs[index].cpu);
        let (rise, lead) = (routed.median() / bare.median(), nginx.median() / routed.median());
        println!("| {} | {bare} | {routed} | {rise:.2} | {nginx} | {lead:.2} |", row.label);
    }
    servers.iter().for_each(Server::assert_fair);
}

/// The load takes the last route. The other two rules each have a variable.
fn for_offramp(stage: &Stage) -> String {
    let origin = stage.lab.plan().origin_address.v4;
    let added: String = ADDED.iter().map(|(name, value)| format!("{name} = {value:?}, ")).collect();
    let routes: String = (1..ROUTES)
        .map(|number| {
            format!("[[site.route]]\npaths = '/app{number}/'\nstrip_prefix = '/app{number}'\n")
        })
        .collect();
    format!(
        "[[site]]\nhosts = '{HOST}'\norigin = 'http://{origin}:8080'\ncert_file = 'site.pem'\nkey_file = 'site.pem.key'\n\
         request_headers = {{ set = {{ X-Real-IP = '{{client}}' }} }}\n\
         response_headers = {{ set = {{ {added}X-Client = '{{client}}' }}, remove = {REMOVED:?} }}\n\
         {routes}[[site.route]]\npaths = '/objects/'\n"
    )
}

fn for_nginx() -> String {
    let added =
        ADDED.map(|(name, value)| format!("add_header {name} {value:?} always;\n")).concat();
    let removed = REMOVED.map(|name| format!("proxy_hide_header {name};\n")).concat();
    let routes: String = (1..ROUTES)
        .map(|number| format!("location /app{number}/ {{ proxy_pass http://origin/; }}\n"))
        .collect();
    format!(
        "{}{added}{removed}add_header X-Client $remote_addr always;\nproxy_set_header X-Real-IP $remote_addr;\n{routes}",
        include_str!("configs/proxy.conf")
    )
}
