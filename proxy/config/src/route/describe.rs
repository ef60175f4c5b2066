//! A route in words, for operators. It names fields, and never shows a value that may be a secret.

use bytesize::ByteSize;
use humantime::format_duration;

use super::{Answer, Pace, Rate, RateLimit, Scheme, Treatment};
use crate::CompiledSite;

fn listed<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

impl CompiledSite {
    /// The requests that its route takes.
    pub fn describe_match(&self) -> String {
        let route = &self.gate.route;
        let Some(number) = self.gate.number else { return "no route".into() };
        let paths = route.paths.as_ref().map_or("*".into(), |paths| {
            listed(paths.0.patterns().iter().map(|pattern| String::from_utf8_lossy(pattern)))
        });
        let scheme = route.scheme.map_or("", |scheme| {
            if scheme == Scheme::Https { " over https" } else { " over http" }
        });
        format!("{number}: {}{scheme}", format!("{} {paths}", listed(&route.methods)).trim())
    }

    /// What is done with them, in its order.
    pub fn describe_rules(&self) -> Vec<String> {
        let (route, treatment, mut rules) = (&self.gate.route, &self.treatment, Vec::new());
        for RateLimit { rate: Rate { burst, interval }, .. } in &self.gate.limits {
            let interval = format_duration(*interval);
            rules.push(format!(
                "a client may make {burst} requests at once, and one more every {interval}"
            ));
        }
        rules.extend(route.signed.as_ref().map(|signed| format!("needs {}", signed.describe())));
        if treatment.changes_paths() {
            let Treatment { strip_prefix, add_prefix, .. } = treatment;
            rules.push(format!("the prefix {strip_prefix:?} becomes {add_prefix:?}"));
        }
        match self.gate.answer() {
            Some(Answer::Redirect(status, to)) => {
                rules.push(format!("redirects with {} to {}", status.as_str(), to.as_written()))
            }
            Some(Answer::Fixed(status, _)) => {
                rules.push(format!("answers with {}", status.as_str()))
            }
            None if self.origins.is_empty() => rules.push("answers with 404".into()),
            None => self.describe_fetch(&mut rules),
        }
        for (side, fields) in [("request", &treatment.request), ("response", &treatment.response)] {
            let edits = ["gets", "loses"].into_iter().zip(fields.names());
            for (verb, names) in edits.filter(|(_, names)| !names.is_empty()) {
                rules.push(format!("the {side} {verb} {}", listed(names)));
            }
        }
        if let Some(Pace { bytes_per_second, after }) = treatment.pace {
            let [rate, after] = [bytes_per_second, after].map(|it| ByteSize(it).display().si());
            rules.push(format!("is sent at {rate}/s after {after}"));
        }
        rules
    }

    fn describe_fetch(&self, rules: &mut Vec<String>) {
        let treatment = &self.treatment;
        let protocol =
            if self.origins.iter().any(|origin| origin.is_http2()) { " by HTTP/2" } else { "" };
        let agent =
            self.agent.as_ref().map_or(String::new(), |it| format!(", with the agent {it}"));
        rules.push(format!("goes to {}{protocol}{agent}", listed(&self.origins)));
        if treatment.bypass {
            rules.push("passes the cache by".into());
        }
        rules.extend(treatment.ttl.map(|ttl| format!("is stored for {}", format_duration(ttl))));
        if !treatment.key.is_empty() {
            let key = listed(&treatment.key).replace("cookie=", "the cookie ");
            rules.push(format!("is stored apart by {key}"));
        }
        if !treatment.compress.is_empty() {
            let codings = listed(treatment.compress.iter().map(|coding| coding.name()));
            rules.push(format!("text is compressed with {codings}"));
        }
    }
}
