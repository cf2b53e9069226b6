//! An issuer's `iss`: the names that its tokens may give it.

pub const TENANT: &str = "{tenantid}";

/// In each name, [`TENANT`] stands for the token's `tid`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Iss(pub Vec<String>);

impl Iss {
    pub fn has_tenants(&self) -> bool {
        self.0.iter().any(|name| name.contains(TENANT))
    }

    pub fn admits(&self, iss: &str, tenant: Option<&str>) -> bool {
        self.0.iter().any(|name| match name.contains(TENANT) {
            true => tenant.is_some_and(|tenant| name.replace(TENANT, tenant) == iss),
            false => name == iss,
        })
    }

    /// Whether [`Self::admits`] holds for some tenant.
    pub fn may_admit(&self, iss: &str) -> bool {
        self.0.iter().any(|name| match (name.split_once(TENANT), name.rsplit_once(TENANT)) {
            (Some((start, _)), Some((_, end))) => iss.starts_with(start) && iss.ends_with(end),
            _ => name == iss,
        })
    }
}
