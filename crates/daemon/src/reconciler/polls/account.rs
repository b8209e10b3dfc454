//! Checks which cloud account the credentials are for, before any other call. The wrong account would list none of the
//! pool's VMs, and they would all be given up as lost while they ran on.

use fleetfit_provider::ErrorKind;

use crate::Unavailable;
use crate::reconciler::Shared;

pub(crate) async fn establish(shared: &Shared) -> Result<(), Unavailable> {
    let Shared { engine, calls, report, .. } = shared;
    for failures in 1.. {
        let pool = calls.scope.pool.clone();
        let expected = engine.run(move |turn| turn.fleet.account_in_use(&pool).cloned()).await?;
        let error = match calls.identify(expected.as_ref()).await {
            Ok(None) => break,
            Ok(Some(account)) => {
                let pool = calls.scope.pool.clone();
                let stored =
                    engine.run(move |turn| turn.fleet.set_account(&pool, &account, turn.now));
                let Err(refusal) = stored.await? else { break };
                tracing::error!(%refusal, "the pool's account has changed");
                ErrorKind::Invalid.error(refusal)
            }
            Err(error) => error,
        };
        report.listed(Some(&error));
        report.gate.set_blind(Some(&error));
        tokio::time::sleep(calls.pause_after(failures)).await;
    }
    Ok(())
}
