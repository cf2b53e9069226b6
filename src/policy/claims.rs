//! A route's conditions on the claims of a token.

use std::borrow::Cow;

use crate::denial::{Denial, Reason};
use crate::token::condition::Condition;
use crate::trust::Caller;
use crate::trust::derived::ClaimId;

/// Each condition, with the place where a token keeps the claim that it reads.
#[derive(Default, PartialEq)]
pub struct ClaimConditions(pub Vec<(ClaimId, Condition)>);

impl ClaimConditions {
    /// `parameter` gives the value of a `{name}` in the route's path.
    pub(super) fn check<'p>(
        &self,
        caller: &Caller,
        parameter: impl Fn(&str) -> Result<Option<Cow<'p, str>>, Denial>,
    ) -> Result<(), Denial> {
        for (claim, condition) in &self.0 {
            if let Some(miss) = condition.miss(caller.claim(*claim), &parameter)? {
                return Err(Reason::TokenScopeInsufficient
                    .because("the token's claims do not allow this")
                    .with_mismatch(miss));
            }
        }
        Ok(())
    }
}
