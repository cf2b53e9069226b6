//! Kubernetes: adding the sidecar to pods, and what it does for them once there.

pub mod admission;
mod any_certificate;
pub mod intercept;
pub mod manifests;
mod options;
mod patch;
mod pod;
pub mod probe;
mod yaml;

pub use self::options::Defaults;
