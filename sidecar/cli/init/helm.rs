//! What `pando init --helm` adds: the chart's values and the Secrets of each region.

use std::path::Path;

use anyhow::{Context, Result};
use pando::plan::Plan;
use pando::plan::region::Region;
use pando::transport::tls::identity::Role;

use crate::cli::deployment::Deployment;

/// Within `out`. Each later plan gets a new one, since init never overwrites.
pub fn directory(out: &Path, is_later: bool) -> String {
    let later = (2..).map(|number| format!("helm-{number}")).find(|name| !out.join(name).exists());
    later.filter(|_| is_later).unwrap_or("helm".into())
}

/// A YAML scalar that holds exactly `text`, whatever is in it.
fn quoted(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        '\n' => "\\n".into(),
        ' '..='~' => c.into(),
        _ => format!("\\U{:08x}", u32::from(c)),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

/// As a block that people can read, where YAML allows that.
fn block(text: &str, indent: usize) -> String {
    let is_plain = |c: char| c == '\n' || (' '..='~').contains(&c) || c.is_alphanumeric();
    if !text.chars().all(is_plain) || text.starts_with(char::is_whitespace) {
        return quoted(text);
    }
    let lines = text.lines().map(|line| format!("{:indent$}{line}", "").trim_end().to_owned());
    format!("|\n{}", lines.collect::<Vec<_>>().join("\n"))
}

/// `None` if the deployment has issued no certificate under `name`.
fn secret(deployment: &Deployment, role: Role, name: &str) -> Option<String> {
    let file = |path: &str| deployment.file(path).map(|text| block(text, 4));
    Some(format!(
        "---\napiVersion: v1\nkind: Secret\nmetadata:\n  name: pando-{role}\ntype: kubernetes.io/tls\n\
         stringData:\n  ca.crt: {}\n  tls.crt: {}\n  tls.key: {}\n",
        block(&deployment.authority.own.certificate, 4),
        file(&format!("keys/{name}.pem"))?,
        file(&format!("keys/{name}.key"))?,
    ))
}

fn values(id: &str, plan: &Plan, region: &Region) -> String {
    let site = match plan.file().addresses.get(region) {
        Some(address) => format!(
            "  enabled: true\n  replicas: {}\n  port: {}\n  host: {}",
            plan.file().shards,
            address.port,
            quoted(&address.host)
        ),
        None => "  enabled: false".into(),
    };
    format!(
        "deployment: {}\nregion: {}\nregionSlug: {}\nsite:\n{site}\n\
         tls:\n  siteSecret: pando-site\n  sidecarSecret: pando-sidecar\nplan: {}\n",
        quoted(id),
        quoted(region.as_str()),
        quoted(&region.slug()),
        block(&plan.file().to_toml(), 2),
    )
}

/// To be called once the new nodes have their certificates.
pub fn add_files(deployment: &mut Deployment, directory: &str, plan: &Plan) -> Result<()> {
    plan.file().addresses.first_key_value().context(
        "--helm needs [addresses] in the plan: for each site, the host and UDP port at which the \
         other regions reach it",
    )?;
    for region in plan.regions() {
        let slug = region.slug();
        let [site, sidecar] = [Role::Site, Role::Sidecar].map(|role| format!("{role}-{slug}"));
        let secrets =
            [secret(deployment, Role::Site, &site), secret(deployment, Role::Sidecar, &sidecar)];
        if secrets.iter().any(Option::is_some) {
            deployment.add_file(
                format!("{directory}/{slug}.secrets.yaml"),
                secrets.into_iter().flatten().collect(),
            );
        }
        deployment.add_file(
            format!("{directory}/{slug}.values.yaml"),
            values(&deployment.id, plan, &region),
        );
    }
    if let Some(admin) = secret(deployment, Role::Admin, "admin") {
        let path = format!("{directory}/admin.secrets.yaml");
        anyhow::ensure!(
            deployment.file(&path).is_none(),
            "--helm cannot serve a region named admin"
        );
        deployment.add_file(path, admin);
    }
    Ok(())
}
