//! Kubernetes: adding the sidecar to pods, and what it does for them once there.

pub mod admission;
pub mod fleet;
pub mod intercept;
pub mod manifests;
mod options;
mod patch;
mod pod;

pub use self::options::Defaults;
