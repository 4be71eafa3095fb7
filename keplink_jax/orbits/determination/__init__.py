"""An orbit for tracklets that are known to be one object, and how sure it is: `keplink fit`."""
