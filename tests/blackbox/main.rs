//! Real `pando` processes, with QUIC, sled and a Redis client.

mod app_features;
mod benchmark;
mod bounds;
#[path = "../../loadtest/cluster.rs"]
mod cluster;
mod command_line;
mod copying;
mod differential;
mod failures;
mod formats;
mod healing;
mod monitoring;
mod plan_changes;
mod redis_protocol;
mod security;
mod support;
mod with_tools;
