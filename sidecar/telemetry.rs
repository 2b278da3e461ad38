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
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use metrics::{Counter, Gauge, Histogram, counter, describe_counter, describe_gauge};
use metrics::{describe_histogram, gauge, histogram};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use pando::plan::Region;
use pando::protocol::Failure;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tracing_subscriber::EnvFilter;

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

/// Must run before any metric is created.
pub fn start_metrics() -> Result<PrometheusHandle> {
    // Without buckets the exporter would publish summaries, which cannot be aggregated.
    let handle =
        PrometheusBuilder::new().set_buckets(LATENCY_BUCKETS_SECONDS)?.install_recorder()?;
    describe_histogram!("pando_command_duration_seconds", "Time from a command to its reply.");
    describe_counter!(
        "pando_command_failures_total",
        "Commands answered with TRYAGAIN or UNKNOWN."
    );
    describe_counter!("pando_protocol_events_total", "Paths that reads, writes and repairs took.");
    describe_gauge!("pando_clients", "Open Redis connections.");
    describe_gauge!("pando_site_reachable", "Whether this node reaches a site that votes.");
    describe_gauge!("pando_site_voting", "Whether this site votes.");
    describe_gauge!("pando_site_records", "Keys and tombstones that this site holds.");
    describe_gauge!("pando_site_repair_backlog", "Keys that are queued for repair at this site.");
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

pub struct CommandMetrics {
    pub clients: Gauge,
    /// For reads, then writes.
    durations: [Histogram; 2],
    /// For TRYAGAIN, then UNKNOWN.
    failures: [Counter; 2],
}

impl CommandMetrics {
    pub fn new(region: &Region) -> Self {
        let labels = |name, value: &str| [("region", region.to_string()), (name, value.to_owned())];
        Self {
            clients: gauge!("pando_clients", "region" => region.to_string()),
            durations: ["read", "write"]
                .map(|class| histogram!("pando_command_duration_seconds", &labels("class", class))),
            failures: ["tryagain", "unknown"]
                .map(|error| counter!("pando_command_failures_total", &labels("error", error))),
        }
    }

    pub fn record(&self, is_write: bool, duration: Duration, failure: Option<Failure>) {
        self.durations[usize::from(is_write)].record(duration);
        if let Some(failure) = failure {
            self.failures[usize::from(failure.may_be_applied())].increment(1);
        }
    }
}

/// `trouble` says why the process is not ready, or `None` if it is.
pub async fn serve_http(
    listener: TcpListener,
    metrics: PrometheusHandle,
    trouble: impl Fn() -> Option<String> + Send + Sync + 'static,
) {
    let respond = Arc::new(move |path: &str| match (path, trouble()) {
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
        let service = service_fn(move |request| {
            let (status, body) = respond(request.uri().path());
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
