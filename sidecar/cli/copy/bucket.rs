//! Backups in S3, or in storage that speaks its protocol.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{
    ClientConfigKey, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig,
};
use pando::transport::tls::credentials::provider;
use tokio::runtime::Handle;

/// S3 takes 10,000 parts, so this bounds a backup at 312 GiB.
const PART_BYTES: usize = 32 << 20;
const RANGE_BYTES: u64 = 8 << 20;

/// An object or a folder in a bucket.
#[derive(Clone)]
pub struct BucketPath {
    store: Arc<dyn ObjectStore>,
    bucket: String,
    path: Path,
}

impl BucketPath {
    /// From what follows `s3://`. The keys, region and endpoint come from the `AWS_` variables.
    pub fn parse(text: &str) -> Result<Self> {
        let (bucket, path) = text.split_once('/').unwrap_or((text, ""));
        let is_allowed = |char: char| char.is_ascii_alphanumeric() || ".-_".contains(char);
        // The text is not repeated, since it may hold a key.
        ensure!(
            !bucket.is_empty() && bucket.chars().all(is_allowed),
            "the URL names no bucket; write s3://BUCKET/NAME, and put keys in AWS_ACCESS_KEY_ID and \
             AWS_SECRET_ACCESS_KEY"
        );
        let path = Path::parse(path).context("the URL's path cannot name an object")?;
        // It fails only if there is one already.
        Arc::unwrap_or_clone(provider()).install_default().ok();
        let retries = RetryConfig { max_retries: 6, ..RetryConfig::default() };
        let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retries);
        let endpoint = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint]
            .iter()
            .find_map(|key| builder.get_config_value(key));
        if let Some(endpoint) = endpoint {
            let url = url::Url::parse(&endpoint).ok();
            let url = url.filter(|it| matches!(it.scheme(), "http" | "https"));
            let url = url.context("AWS_ENDPOINT is no URL such as https://storage.example.com")?;
            if url.scheme() == "http" {
                let option = AmazonS3ConfigKey::Client;
                ensure!(
                    builder.get_config_value(&option(ClientConfigKey::AllowHttp)).as_deref()
                        == Some("true"),
                    "AWS_ENDPOINT is plain HTTP, and a backup is not encrypted; use https, or set \
                     AWS_ALLOW_HTTP=true"
                );
                // The client would otherwise refuse to start on a machine without any.
                builder =
                    builder.with_config(option(ClientConfigKey::NoSystemCertificates), "true");
            }
        }
        let store = builder.build().context("cannot set up the S3 client")?;
        Ok(Self { store: Arc::new(store), bucket: bucket.into(), path })
    }

    pub fn is_root(&self) -> bool {
        self.path.as_ref().is_empty()
    }

    pub fn join(&self, name: &str) -> Self {
        Self { path: self.path.clone().join(name), ..self.clone() }
    }

    /// The names and sizes of the objects in this folder.
    pub async fn list(&self) -> Result<Vec<(String, u64)>> {
        let objects =
            self.store.list_with_delimiter(Some(&self.path)).await.map_err(explain)?.objects;
        Ok(objects
            .iter()
            .filter_map(|it| Some((it.location.filename()?.into(), it.size)))
            .collect())
    }

    pub async fn delete(&self) -> Result<()> {
        self.store.delete(&self.path).await.map_err(explain)
    }

    /// The object appears, or is replaced, only when the writer is shut down.
    pub fn create(&self) -> BufWriter {
        BufWriter::with_capacity(self.store.clone(), self.path.clone(), PART_BYTES)
            .with_max_concurrency(2)
    }

    pub async fn open(&self) -> Result<ObjectReader> {
        Ok(ObjectReader {
            meta: self.store.head(&self.path).await.map_err(explain)?,
            store: self.store.clone(),
            runtime: Handle::current(),
            position: 0,
            ahead: Bytes::new(),
        })
    }
}

/// Each of the crate's errors repeats those below it, which a chain of causes would print again.
pub fn explain(error: impl std::error::Error) -> anyhow::Error {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |it| it.source()).map(|it| it.to_string()) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    anyhow::Error::msg(text)
}

impl std::fmt::Display for BucketPath {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "s3://{}/{}", self.bucket, self.path)
    }
}

/// Reads one version of an object, in ranges, so that a slow reader times nothing out. It blocks.
pub struct ObjectReader {
    store: Arc<dyn ObjectStore>,
    meta: ObjectMeta,
    runtime: Handle,
    position: u64,
    /// What has been fetched from `position` on.
    ahead: Bytes,
}

impl Read for ObjectReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ahead.is_empty() && self.position < self.meta.size {
            let range = self.position..self.meta.size.min(self.position + RANGE_BYTES);
            let options =
                GetOptions::new().with_range(Some(range)).with_if_match(self.meta.e_tag.clone());
            let fetch =
                async { self.store.get_opts(&self.meta.location, options).await?.bytes().await };
            self.ahead =
                self.runtime.block_on(fetch).map_err(|error| io::Error::other(explain(error)))?;
        }
        let bytes = self.ahead.split_to(buffer.len().min(self.ahead.len()));
        buffer[..bytes.len()].copy_from_slice(&bytes);
        self.position += bytes.len() as u64;
        Ok(bytes.len())
    }
}

impl Seek for ObjectReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => position,
            SeekFrom::End(offset) => self.meta.size.saturating_add_signed(offset),
            SeekFrom::Current(offset) => self.position.saturating_add_signed(offset),
        };
        if std::mem::replace(&mut self.position, position) != position {
            self.ahead.clear();
        }
        Ok(position)
    }
}
