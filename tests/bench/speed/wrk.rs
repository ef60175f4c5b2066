//! Load, by wrk.

use std::net::SocketAddr;

use offramp_netns::content::Content;

use crate::browser::HOST;
use crate::stage::Stage;

const CONNECTIONS: usize = 32;
/// Turns are short and many, since a machine's speed drifts.
const SECONDS: u32 = 1;

/// It prints what Rust reads. With a count, it asks for that many objects by Zipf's law.
const SCRIPT: &str = r#"
function init(args)
  local count, sums, requests, sum = tonumber(args[1]), {}, {}, 0
  if count == 1 then return end
  math.randomseed(tonumber(args[2]))
  -- Some builds of LuaJIT hash little more than the ends of a long string, and take minutes over
  -- requests that differ only in their paths. So each ends in a short field with its own number.
  local before, after = wrk.format(nil, wrk.path .. "<>"):match("^(.-)<>(.*)\r\n$")
  for rank = 1, count do
    sum = sum + rank ^ -0.8
    sums[rank], requests[rank] = sum, before .. (rank - 1) .. after .. "N: " .. rank .. "\r\n\r\n"
  end
  request = function()
    local drawn, low, high = math.random() * sum, 1, count
    while low < high do
      local middle = math.floor((low + high) / 2)
      if sums[middle] < drawn then low = middle + 1 else high = middle end
    end
    return requests[low]
  end
end

function done(summary, latency)
  local errors = 0
  for _, count in pairs(summary.errors) do errors = errors + count end
  print("figures", summary.requests, summary.bytes, errors, summary.duration, latency:percentile(99))
end
"#;

pub struct Load<'a> {
    pub server: SocketAddr,
    /// With more than one object, each has its number after this.
    pub path: &'a str,
    pub objects: usize,
    /// Each as `Name: value`.
    pub fields: &'a [String],
}

pub struct Outcome {
    pub requests: f64,
    pub seconds: f64,
    pub p99_micros: f64,
}

impl Load<'_> {
    /// Fails if any request does, or if the bodies are too short.
    pub fn run(&self, stage: &Stage, host: &str, seed: usize) -> Outcome {
        let Self { server, path, objects, fields } = self;
        // wrk builds its one request once, unless the script defines `request` from the start.
        let dynamic = if *objects > 1 { "function request() end" } else { "" };
        let script = stage.file("wrk.lua");
        std::fs::write(&script, [SCRIPT, dynamic].concat()).unwrap();
        let mut args = vec!["-H".into(), format!("Host: {HOST}")];
        args.extend(fields.iter().flat_map(|field| ["-H".into(), field.clone()]));
        let line = format!(
            "-t1 -c{CONNECTIONS} -d{SECONDS} -s {} http://{server}{path} -- {objects} {seed}",
            script.display()
        );
        args.extend(line.split(' ').map(String::from));
        let said = stage.run(host, "wrk", &args);
        let figures = said
            .split("figures")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .map(|figure| figure.parse().unwrap());
        let [requests, bytes, errors, micros, p99_micros]: [f64; 5] =
            Vec::from_iter(figures).try_into().unwrap();
        assert!(
            errors == 0.0
                && requests > 0.0
                && bytes >= requests * Content::at(path).unwrap().size as f64,
            "{said}"
        );
        Outcome { requests, seconds: micros / 1e6, p99_micros }
    }
}
