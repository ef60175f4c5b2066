//! Finds whatever on this host would break a handoff, and says how to cure it.

use std::collections::BTreeSet;

use caps::CapSet;
use caps::Capability::{self, CAP_BPF, CAP_NET_ADMIN, CAP_PERFMON, CAP_SYS_ADMIN};
use offramp_config::{Config, Problem};

use super::routes::has_route_by;
use super::{Routes, Survey};

pub const PLAIN_CACHE: &str = "set forwarding.mode = \"off\" to run as a plain cache";

/// A survey that also has what takes too long to look at all the time.
pub fn inspect(config: &Config) -> Result<Survey, Problem> {
    let unreadable =
        |error: std::io::Error| Problem::new(format!("could not ask netlink: {error}"));
    let routes = Routes::open().map_err(unreadable)?;
    let mut survey = Survey::take(config, &routes, &BTreeSet::new()).map_err(unreadable)?;
    if !survey.public.is_empty()
        && !survey.public.iter().any(|index| has_route_by(*index).unwrap_or(true))
    {
        let names = Vec::from_iter(survey.among(&survey.public).map(|link| link.name.as_str()));
        let names = names.join(" or ");
        let cause = format!(
            "no route leaves by {names}, so no client beyond the link is reached from here"
        );
        let help = "add a default route towards the Internet, or start the routing daemon";
        survey.wants.push(Problem::new(cause).help(help));
    }
    Ok(survey)
}

pub fn privileges() -> Option<Problem> {
    let held = caps::read(None, CapSet::Effective).ok()?;
    // Without CAP_PERFMON the verifier refuses the pointer arithmetic that aya-log does.
    let lacks = |needed: &Capability| {
        !held.contains(needed) && (*needed == CAP_NET_ADMIN || !held.contains(&CAP_SYS_ADMIN))
    };
    let missing = [CAP_NET_ADMIN, CAP_BPF, CAP_PERFMON].into_iter().filter(lacks);
    let missing = Vec::from_iter(missing.map(|capability| capability.to_string()));
    let cause = format!("handoff is not permitted: this process lacks {}", missing.join(", "));
    let help =
        format!("run as root, or grant CAP_NET_ADMIN, CAP_BPF and CAP_PERFMON; {PLAIN_CACHE}");
    (!missing.is_empty()).then(|| Problem::new(cause).help(help))
}
