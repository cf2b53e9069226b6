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

    /// The tenant that `iss` names, if it fits a name with [`TENANT`].
    pub fn tenant_in<'i>(&self, iss: &'i str) -> Option<&'i str> {
        self.0.iter().find_map(|name| {
            let mut fixed = name.split(TENANT);
            let rest = iss.strip_prefix(fixed.next()?)?;
            let tenant = match fixed.next()? {
                "" => rest,
                after => rest.split_once(after)?.0,
            };
            (name.replace(TENANT, tenant) == iss).then_some(tenant)
        })
    }

    /// Whether [`Self::admits`] holds for some tenant.
    pub fn may_admit(&self, iss: &str) -> bool {
        self.admits(iss, self.tenant_in(iss))
    }
}
