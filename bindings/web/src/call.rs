//! A future that JavaScript polls.
//!
//! The usual way is to spawn it and hand out a promise. Then nobody could drop it, which is how a
//! lookup is aborted. And if memory ran out, the trap would strike in a microtask where nobody can
//! catch it, and the promise would never settle.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
};

use cbpir_core::lookup::Error;
use wasm_bindgen::prelude::*;

use crate::outcome::{Failure, to_object};

#[wasm_bindgen]
extern "C" {
    /// Whoever waits for a [`Call`].
    pub type Caller;

    #[wasm_bindgen(method, js_name = wake)]
    fn poll_again(this: &Caller);

    #[wasm_bindgen(method)]
    fn succeed(this: &Caller, value: JsValue);

    #[wasm_bindgen(method)]
    fn fail(this: &Caller, failure: JsValue);
}

impl Wake for Caller {
    fn wake(self: Arc<Self>) {
        self.poll_again();
    }
}

/// Work that is under way. Freeing it gives the work up.
#[wasm_bindgen]
pub struct Call(Pin<Box<dyn Future<Output = Result<JsValue, Error>>>>);

impl Call {
    pub(crate) fn new(work: impl Future<Output = Result<JsValue, Error>> + 'static) -> Self {
        Self(Box::pin(work))
    }
}

#[wasm_bindgen]
impl Call {
    /// Works until it has to wait, and then wakes `caller`, or until it can tell it the outcome.
    pub fn poll(&mut self, caller: Caller) {
        let caller = Arc::new(caller);
        let waker = Waker::from(caller.clone());
        match self.0.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Pending => {}
            Poll::Ready(Ok(value)) => caller.succeed(value),
            Poll::Ready(Err(error)) => caller.fail(to_object(&Failure::from(error))),
        }
    }
}
