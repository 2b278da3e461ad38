//! Logs, metrics, and the HTTP port that serves metrics and health.

use std::convert::Infallible;
use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use metrics::{describe_counter, describe_gauge, describe_histogram};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use pando::usage::Slo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tracing_subscriber::EnvFilter;

const SYNC_BUCKETS_SECONDS: &[f64] =
    &[0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0];
const LATENCY_BUCKETS_SECONDS: &[f64] = &[
    0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.75, 1.0,
    2.5, 5.0,
];
const MAX_HTTP_CONNECTIONS: usize = 128;
const HTTP_TIMEOUT: Duration = Duration::from_secs(5);

pub fn start_logging() {
    let filter = EnvFilter::try_from_env("PANDO_LOG").unwrap_or_else(|_| "error,pando=info".into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        .log_internal_errors(false)
        .init();
}

const HELP: &[(&str, &str)] = &[
    (
        "pando_certificate_expiry_timestamp_seconds",
        "When the node's certificate, or its last CA, expires.",
    ),
    ("pando_clients", "Open Redis connections."),
    ("pando_command_duration_seconds", "Time from a command to its reply."),
    ("pando_command_failures_total", "Commands answered with TRYAGAIN or UNKNOWN."),
    (
        "pando_clock_wrong",
        "1 while this node takes no part because the sites' clocks disagree with its own.",
    ),
    ("pando_last_backup_timestamp_seconds", "When the latest backup was finished; 0 if none was."),
    ("pando_peer_clock_skew_seconds", "How far a site's clock is ahead of this node's."),
    ("pando_peer_received_bytes_total", "UDP bytes received from a site."),
    ("pando_peer_round_trip_seconds", "The smoothed round trip to a site."),
    ("pando_peer_sent_bytes_total", "UDP bytes sent to a site."),
    ("pando_plan_changing", "Whether a change of plan is under way."),
    ("pando_plan_epoch", "The newest plan that this node knows of."),
    ("pando_predicted_latency_seconds", "What the plan should give on the measured round trips."),
    ("pando_protocol_events_total", "Paths that reads, writes and repairs took."),
    ("pando_rounds_enabled", "Whether every connected node is recent enough for rounds."),
    ("pando_site_disk_free_bytes", "Free space on the site's volume."),
    ("pando_site_disk_used_bytes", "Used space on the site's volume."),
    ("pando_site_reachable", "Whether this node reaches a site that votes."),
    ("pando_site_rebuild_blocked", "Whether this site lacks its data, and too few others vote."),
    ("pando_site_records", "Keys and tombstones that this site holds."),
    ("pando_site_repair_backlog", "Keys that are queued for repair at this site."),
    ("pando_site_sync_duration_seconds", "Time to make a group of changes durable."),
    ("pando_site_voting", "Whether this site votes."),
    ("pando_slo_commands_total", "Commands that count toward the SLO."),
    ("pando_slo_deadline_seconds", "How long a command may take under the SLO."),
    ("pando_slo_good_commands_total", "Commands that succeeded within the SLO's deadline."),
    ("pando_slo_target_ratio", "The share of commands that should be good."),
    ("pando_spare_sites", "How many more sites can fail before writes stop."),
    ("pando_tolerated_faults", "How many lost sites the plan survives."),
];

/// Must run before any metric is created.
pub fn start_metrics(slo: Slo) -> Result<PrometheusHandle> {
    let mut edges = LATENCY_BUCKETS_SECONDS.to_vec();
    edges.extend(slo.deadlines.map(|deadline| deadline.as_millis() as f64 / 1000.0));
    edges.sort_by(f64::total_cmp);
    edges.dedup();
    // Without buckets the exporter would publish summaries, which cannot be aggregated.
    let handle = PrometheusBuilder::new()
        .set_buckets(&edges)?
        .set_buckets_for_metric(Matcher::Prefix("pando_site_sync".into()), SYNC_BUCKETS_SECONDS)?
        .install_recorder()?;
    for (name, help) in HELP.iter().copied() {
        match name {
            _ if name.ends_with("_total") => describe_counter!(name, help),
            _ if name.ends_with("_duration_seconds") => describe_histogram!(name, help),
            _ => describe_gauge!(name, help),
        }
    }
    let upkeep = handle.clone();
    tokio::spawn(async move {
        // Histograms keep every sample until this runs.
        loop {
            tokio::time::sleep(Duration::from_secs(2)).await;
            upkeep.run_upkeep();
        }
    });
    Ok(handle)
}

/// Who asks whether a process is ready.
#[derive(Clone, Copy, PartialEq)]
pub enum Readiness {
    /// Every part must serve.
    Whole,
    /// Only the site counts. It must vote, or be waiting for the deployment's first start.
    SitePod,
}

/// `trouble` says why the process is not ready, or `None` if it is.
pub async fn serve_http(
    listener: TcpListener,
    metrics: PrometheusHandle,
    trouble: impl Fn(Readiness) -> Option<String> + Send + Sync + 'static,
) {
    let readiness = |uri: &Uri| match uri.query() {
        Some("for=site-pod") => Readiness::SitePod,
        _ => Readiness::Whole,
    };
    let respond = Arc::new(move |uri: &Uri| match (uri.path(), trouble(readiness(uri))) {
        ("/metrics", _) => (StatusCode::OK, metrics.render()),
        ("/healthz", _) | ("/readyz", None) => (StatusCode::OK, "ok\n".into()),
        ("/readyz", Some(trouble)) => (StatusCode::SERVICE_UNAVAILABLE, trouble + "\n"),
        _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".into()),
    });
    let places = Arc::new(Semaphore::new(MAX_HTTP_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let respond = respond.clone();
        let service = service_fn(move |request: Request<_>| {
            let (status, body) = respond(request.uri());
            let response = Response::builder()
                .status(status)
                .header("content-type", "text/plain; version=0.0.4; charset=utf-8")
                .body(Full::new(Bytes::from(body)));
            async { Ok::<_, Infallible>(response.expect("the header is valid")) }
        });
        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), service);
        tokio::spawn(async move {
            tokio::time::timeout(HTTP_TIMEOUT, connection).await.ok();
            drop(place);
        });
    }
}
