//! Real `pando` processes, with QUIC, sled and a Redis client.

mod advice;
mod app_features;
mod benchmark;
mod bounds;
mod caching;
mod clients;
mod clocks;
#[path = "../../loadtest/cluster.rs"]
mod cluster;
mod command_line;
mod copying;
mod differential;
mod dumps;
mod failures;
mod field_expiry;
mod formats;
mod full_disks;
mod geo;
mod healing;
mod importing;
mod large_collections;
mod local_reads;
mod long_list;
mod monitoring;
mod notifications;
mod plan_changes;
mod redis_protocol;
mod rollback;
mod scripting;
mod security;
mod shared_keys;
mod small_disk;
mod streams;
mod support;
mod waiting;
mod with_tools;
