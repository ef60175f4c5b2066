//! The console's files, which are in the binary.

use axum::Router;
use axum::response::{Html, Response};
use axum::routing::get;
use http::{HeaderValue, header};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const STYLE: &str = include_str!("../../console/style.css");
const SCRIPTS: [(&str, &str); 8] = [
    ("/api.js", include_str!("../../console/api.js")),
    ("/dom.js", include_str!("../../console/dom.js")),
    ("/charts.js", include_str!("../../console/charts.js")),
    ("/overview.js", include_str!("../../console/overview.js")),
    ("/inspect.js", include_str!("../../console/inspect.js")),
    ("/fields.js", include_str!("../../console/fields.js")),
    ("/settings.js", include_str!("../../console/settings.js")),
    ("/main.js", include_str!("../../console/main.js")),
];
/// Scripts come only from here, and no page may frame one of these.
const POLICY: &str = "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; img-src data:; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

fn page(html: &str) -> String {
    html.replace("/* style */", STYLE)
}

pub fn routes() -> Router {
    let page = Router::new().route("/", get(Html(page(include_str!("../../console/index.html")))));
    SCRIPTS.into_iter().fold(page, |routes, (path, script)| {
        routes.route(path, get(([(header::CONTENT_TYPE, SCRIPT)], script)))
    })
}

pub fn login_page(complaint: Option<&'static str>) -> Html<String> {
    let page = page(include_str!("../../console/login.html"));
    Html(page.replace("<!-- complaint -->", complaint.unwrap_or_default()))
}

pub async fn harden(mut response: Response) -> Response {
    let fields = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    let fields = fields.map(|(name, value)| (name, HeaderValue::from_static(value)));
    response.headers_mut().extend(fields);
    response
}
