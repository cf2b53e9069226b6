//! A device for speed: the calls that one thread makes in one turn go to Redis as one pipeline.
//!
//! The connection is driven by the main thread, so each lone call would wake that thread and be
//! woken by it. A connection on the worker would avoid that, but a busy worker would then take its
//! own delay for an outage of Redis.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, ErrorKind, Pipeline, RedisResult, Value};
use tokio::sync::oneshot;

/// The calls of a batch share one timeout, and the first waits for the answer to the last.
const MOST_CALLS: usize = 128;

thread_local! {
    /// The batch whose task has yet to run.
    static OPEN: RefCell<Weak<Batch>> = const { RefCell::new(Weak::new()) };
}

struct Batch {
    connection: Arc<MultiplexedConnection>,
    calls: Mutex<Vec<(Cmd, oneshot::Sender<RedisResult<Value>>)>>,
}

pub async fn send(connection: &Arc<MultiplexedConnection>, command: Cmd) -> RedisResult<Value> {
    let (reply, answer) = oneshot::channel();
    open_batch(connection).calls.lock().push((command, reply));
    answer.await.map_err(|_| (ErrorKind::Client, "the call was not answered"))?
}

fn open_batch(connection: &Arc<MultiplexedConnection>) -> Arc<Batch> {
    let has_room = |batch: &Arc<Batch>| {
        Arc::ptr_eq(&batch.connection, connection) && batch.calls.lock().len() < MOST_CALLS
    };
    OPEN.with_borrow(Weak::upgrade).filter(has_room).unwrap_or_else(|| {
        let batch = Arc::new(Batch { connection: Arc::clone(connection), calls: Mutex::default() });
        OPEN.set(Arc::downgrade(&batch));
        // It runs after the tasks that are ready now, so a lone call waits for nothing.
        tokio::spawn(run(Arc::clone(&batch)));
        batch
    })
}

async fn run(batch: Arc<Batch>) {
    // Nothing else holds it now, because every runtime here has one thread.
    let Some(Batch { connection, calls }) = Arc::into_inner(batch) else { return };
    let calls = calls.into_inner();
    let mut pipeline = Pipeline::with_capacity(calls.len());
    let mut replies = Vec::with_capacity(calls.len());
    for (command, reply) in calls {
        pipeline.add_command(command);
        replies.push(reply);
    }
    let mut connection = Arc::unwrap_or_clone(connection);
    match connection.send_packed_commands(&pipeline, 0, replies.len()).await {
        Ok(answers) => {
            for (reply, answer) in replies.into_iter().zip(answers) {
                _ = reply.send(answer.extract_error());
            }
        }
        Err(error) => {
            for reply in replies {
                _ = reply.send(Err(error.clone()));
            }
        }
    }
}
