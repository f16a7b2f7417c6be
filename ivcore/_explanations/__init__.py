"""Why a unit has its distance: Shapley values, outlying cells and expected intervals."""
