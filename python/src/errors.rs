//! The engine's errors and warnings as Python's.

use pyo3::prelude::*;
use unifilter::Error;

pyo3::import_exception!(unifilter._errors, UnifilterError);
pyo3::import_exception!(unifilter._errors, InputError);
pyo3::import_exception!(unifilter._errors, DivergenceError);
pyo3::import_exception!(unifilter._errors, DeviceError);
pyo3::import_exception!(unifilter._errors, WriteError);
pyo3::import_exception!(unifilter._errors, FilterWarning);

/// What the model's function raised comes back as the same object.
pub fn exception(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::Model(cause) => cause.downcast().map_or_else(|_| UnifilterError::new_err(message), |own| *own),
        Error::Input(_) => InputError::new_err(message),
        Error::Diverged { .. } => DivergenceError::new_err(message),
        Error::Device(_) => DeviceError::new_err(message),
        Error::Write { .. } => WriteError::new_err(message),
        _ => UnifilterError::new_err(message),
    }
}

/// Warns in the name of whoever called the package.
pub fn warn(py: Python<'_>, texts: &[impl AsRef<str>]) -> PyResult<()> {
    texts.iter().try_for_each(|text| {
        py.import("warnings")?.call_method1("warn", (text.as_ref(), py.get_type::<FilterWarning>(), 2)).map(drop)
    })
}
