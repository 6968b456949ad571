"""Imports that import-linter's contracts, which compare siblings, cannot see."""

import graphlib
import inspect
import pickle

import grimp

import condrisk as cr


def test_no_module_imports_a_package_that_imports_it():
    graph = grimp.build_graph("condrisk", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # names a circle, if any
    assert order.index("condrisk.errors") < order.index("condrisk.engine")


def test_no_subpackage_takes_the_name_of_an_export():
    modules = grimp.build_graph("condrisk", cache_dir=None).modules
    assert not {name.rpartition(".")[2] for name in modules} & set(cr.__all__)


def test_public_functions_pickle_by_name():
    functions = [value for name in cr.__all__ if inspect.isfunction(value := getattr(cr, name))]
    assert cr.xva in functions
    assert pickle.loads(pickle.dumps(functions)) == functions
