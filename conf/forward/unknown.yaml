ratio: null
offset: null
boundary: null
orientation: null
weight: null
beta: exact
